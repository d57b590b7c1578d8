"""How to reach a broker: its address, TLS and credentials, and which failures are worth a retry."""

import os
import socket
import ssl
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from shared.errors import InputError, PeerError

DEFAULT_URL = "mqtt://127.0.0.1:1883"
KEEPALIVE = 5  # seconds; a broker publishes a silent client's last will after one and a half of them
NO_DELAY = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or an answer can wait 40 ms for a TCP acknowledgement
_BAD_CREDENTIALS = (4, 5, 134, 135)  # CONNACK codes, as MQTT 3.1.1 and 5 number them


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: bool = False
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.tls:
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise InputError(f"cannot use the CA file {self.ca_file}: {error.strerror}") from None
        if self.cert_file:
            try:
                context.load_cert_chain(self.cert_file, self.key_file, password="")
            except OSError as error:
                raise InputError(
                    f"cannot use the certificate {self.cert_file} with the key {self.key_file or 'in it'}: "
                    f"{error.strerror}. Both must be PEM files that belong together, without a passphrase."
                ) from None
        return context

    def refusal(self, code: int) -> PeerError | None:
        """The error for a CONNACK code that no retry will change."""
        if code not in _BAD_CREDENTIALS:
            return None
        if self.username is None:
            advice = "Set LAZYLOOP_USERNAME and LAZYLOOP_PASSWORD."
            return PeerError(f"{self} wants a user name and password. {advice}")
        return PeerError(f"{self} refused the user name or password.")

    def tls_failure(self) -> PeerError | None:
        """Why TLS with this broker cannot work, found by a handshake of our own: clients hide the cause."""
        if not (context := self.tls_context()):
            return None
        try:
            with (
                socket.create_connection((self.host, self.port), timeout=2) as plain,
                context.wrap_socket(plain, server_hostname=self.host) as secure,
            ):
                secure.settimeout(0.3)
                secure.recv(1)  # in TLS 1.3 the broker's verdict on our certificate comes after the handshake
        except ssl.SSLCertVerificationError as error:
            return PeerError(
                f"the certificate of {self} is not trusted: {error.verify_message.rstrip('.')}. "
                "Check --ca-file and the host's name."
            )
        except ssl.SSLError as error:
            if "ALERT" in (error.reason or ""):
                wanted = "refused our client certificate" if self.cert_file else "may want a client certificate"
                return PeerError(f"{self} {wanted} ({error.reason}). Check --cert-file and --key-file.")
        except OSError:
            pass
        return None


def parse_broker(
    url: str | None,
    ca_file: Path | None = None,
    cert_file: Path | None = None,
    key_file: Path | None = None,
) -> Broker | None:
    """With the user name and password from the environment. No address gives None, for an embedded broker."""
    if url is None:
        if ca_file or cert_file or key_file:
            raise InputError("broker: certificates need --broker mqtts://HOST:PORT.")
        return None
    if "@" in url:
        raise InputError("broker: keep credentials out of the address. Set LAZYLOOP_USERNAME and LAZYLOOP_PASSWORD.")
    try:
        parts = urlsplit(url.strip() if "://" in url else f"mqtt://{url.strip()}")
        host, port = (parts.hostname or "").encode("idna").decode(), parts.port
        if parts.scheme not in ("mqtt", "mqtts") or not host or port == 0 or parts.path.strip("/") or parts.query:
            raise ValueError
    except ValueError:
        raise InputError(f"broker: expected mqtt://HOST:PORT or mqtts://HOST:PORT, not {url[:80]!r}.") from None
    tls = parts.scheme == "mqtts"
    if not tls and (ca_file or cert_file or key_file):
        raise InputError("broker: certificates need an address that starts with mqtts://.")
    if key_file and not cert_file:
        raise InputError("broker: --key-file needs --cert-file.")
    username, password = _secret("LAZYLOOP_USERNAME"), _secret("LAZYLOOP_PASSWORD")
    if password and not username:
        raise InputError("broker: a password is set, but no user name. Set LAZYLOOP_USERNAME.")
    broker = Broker(host, port or (8883 if tls else 1883), tls, ca_file, cert_file, key_file, username, password)
    broker.tls_context()
    return broker


def _secret(variable: str) -> str | None:
    if not (path := os.environ.get(f"{variable}_FILE")):
        return os.environ.get(variable) or None
    try:
        return Path(path).read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise InputError(f"{variable}_FILE: cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{variable}_FILE: {path} is not UTF-8 text.") from None


def backoff() -> Iterator[float]:
    """Seconds to wait before each further try."""
    delay = 0.1
    while True:
        yield delay
        delay = min(2 * delay, 2.0)
