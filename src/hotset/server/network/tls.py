"""TLS: the server's certificates, and one connection's encryption, which touches no socket."""

import logging
import math
import ssl
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from hotset.certificates import CertificateError, load_authority, load_identity, plain_reason
from hotset.server.settings.options import Settings, SettingsError

log = logging.getLogger("hotset.server")

OnFailure = Callable[[ssl.SSLError], None]

_LONGEST_RECORD = 16 * 1024
_SECONDS_BETWEEN_WARNINGS = 10
_SIGNS_OF_PLAIN_TEXT = ("wrong version number", "http request")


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


class FailureLog:
    """Warns only now and then, since any stranger can cause a failure. Any thread may call it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._warned_at, self._passed_over = -math.inf, 0

    def note(self, address: str, error: ssl.SSLError) -> None:
        with self._lock:
            if time.monotonic() - self._warned_at < _SECONDS_BETWEEN_WARNINGS:
                self._passed_over += 1
                level, others = logging.DEBUG, 0
            else:
                level, others = logging.WARNING, self._passed_over
                self._warned_at, self._passed_over = time.monotonic(), 0
        tally = f" ({others:,} more failed since the last warning)" if others else ""
        log.log(level, "TLS with %s failed: %s%s", address, _explain(error), tally)


def _explain(error: ssl.SSLError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate fails against --tls-ca: {error.verify_message}"
    reason = plain_reason(error) or "the connection was closed"
    if reason in _SIGNS_OF_PLAIN_TEXT:
        return "it sent plain text, and this port takes only TLS"
    if "did not return a certificate" in reason:
        return "it showed no certificate, which --tls-ca requires"
    if reason.endswith(("unknown ca", "bad certificate", "certificate unknown")):
        return "it does not trust this server's certificate"
    return reason


class TlsSession:
    def __init__(self, context: ssl.SSLContext, on_failure: OnFailure) -> None:
        self._on_failure = on_failure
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
            self._on_failure(error)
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
