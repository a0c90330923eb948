"""Loads PEM files into a TLS context, however they were saved, with errors that name the file."""

import os
import ssl
import tempfile
from pathlib import Path
from typing import IO, NoReturn

from hotset.errors import HotsetError
from hotset.text import read_document


class CertificateError(HotsetError):
    """A certificate, key or authority file cannot be used."""


def client_context(
    authority: Path | None, certificate: Path | None, key: Path | None
) -> ssl.SSLContext:
    """A client's TLS context. Without `authority`, it trusts the system's authorities."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if authority:
        load_authority(context, authority)
    else:
        context.load_default_certs()
    if certificate:
        load_identity(context, certificate, key)
    return context


def load_identity(context: ssl.SSLContext, certificate: Path, key: Path | None) -> None:
    """Load a certificate and its private key. Without `key`, one file holds both."""
    key = key or certificate

    def refuse_passphrase() -> NoReturn:
        raise CertificateError(f"the key in {key} has a passphrase; remove it with openssl pkey")

    text = _read_pem(certificate, "CERTIFICATE")
    text += "" if key == certificate else "\n" + _read_pem(key, "PRIVATE KEY")
    if "PRIVATE KEY-----" not in text:
        raise CertificateError(f"{certificate} holds no private key, so name the key's file too")
    # OpenSSL reads only files, and this one is never on a disk.
    with _file_in_memory() as file:
        print(text, file=file, flush=True)
        try:
            context.load_cert_chain(f"/proc/self/fd/{file.fileno()}", password=refuse_passphrase)
        except ssl.SSLError as error:
            if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
                raise CertificateError(f"the key in {key} is not that of {certificate}") from None
            raise CertificateError(f"cannot use {certificate}: {_cause(error)}") from None


def _file_in_memory() -> IO[str]:
    if hasattr(os, "memfd_create"):  # conda-forge's builds of Python lack it
        return os.fdopen(os.memfd_create("identity"), "w", encoding="utf-8")
    return tempfile.TemporaryFile("w", encoding="utf-8", dir="/dev/shm")


def load_authority(context: ssl.SSLContext, path: Path) -> None:
    """Trust the certificates in a file."""
    text = _read_pem(path, "CERTIFICATE").encode("ascii", errors="ignore").decode()
    try:
        context.load_verify_locations(cadata=text)
    except ssl.SSLError as error:
        raise CertificateError(f"cannot use {path}: {_cause(error)}") from None


def plain_reason(error: ssl.SSLError) -> str:
    """OpenSSL's WRONG_VERSION_NUMBER as "wrong version number". Empty if it gives no reason."""
    return (getattr(error, "reason", None) or "").lower().replace("_", " ")


def _read_pem(path: Path, what: str) -> str:
    try:
        text = read_document(path)
    except ValueError as error:
        problem = f"{path} is not PEM text; convert DER or PKCS #12 with openssl"
        raise CertificateError(problem if "not valid" in str(error) else str(error)) from None
    if f"{what}-----" not in text:
        raise CertificateError(f"{path} holds no {what.lower()} in PEM form")
    return "\n".join(filter(None, map(str.strip, text.splitlines())))


def _cause(error: ssl.SSLError) -> str:
    return plain_reason(error) or "it or its key is damaged"
