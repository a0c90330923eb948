"""TLS: the server's certificates, and one connection's encryption, which touches no socket."""

import logging
import ssl
from contextlib import suppress

from hotset.certificates import CertificateError, load_authority, load_identity
from hotset.server.settings import Settings, SettingsError

log = logging.getLogger("hotset.server")

_LONGEST_RECORD = 16 * 1024


def server_context(settings: Settings) -> ssl.SSLContext | None:
    if not settings.tls_cert:
        if settings.tls_key or settings.tls_ca:
            raise SettingsError("--tls-key and --tls-ca need --tls-cert")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    try:
        load_identity(context, settings.tls_cert, settings.tls_key)
        if settings.tls_ca:
            load_authority(context, settings.tls_ca)
            context.verify_mode = ssl.CERT_REQUIRED
    except CertificateError as error:
        raise SettingsError(str(error)) from None
    return context


class Cipher:
    def __init__(self, context: ssl.SSLContext, address: str) -> None:
        self._address = address
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self.is_established = self.has_ended = False

    def decrypt(self, data: bytes) -> tuple[bytes, bytes]:
        """What the client said, and what TLS itself must send back."""
        self._incoming.write(data)
        pieces = []
        try:
            if not self.is_established:
                self._tls.do_handshake()
                self.is_established = True
            while self._incoming.pending and not self.has_ended:
                pieces.append(self._tls.read(_LONGEST_RECORD))
                self.has_ended = not pieces[-1]
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            log.debug("TLS with %s failed: %s", self._address, error.reason)
            self.is_established, self.has_ended = False, True
        return b"".join(pieces), self._outgoing.read()

    def encrypt(self, data: bytes) -> bytes:
        if self.is_established:
            self._tls.write(data)
        return self._outgoing.read()

    def close(self) -> bytes:
        with suppress(ssl.SSLError):  # the client's own farewell is not waited for
            self._tls.unwrap()
        self.is_established, self.has_ended = False, True
        return self._outgoing.read()
