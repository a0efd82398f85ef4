"""Certificates and tokens, as both ends read them."""

import os
import re
import ssl
from dataclasses import dataclass
from pathlib import Path

import grpc

File = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class Tls:
    """Paths of PEM files. Without `ca`, the server's certificate must be publicly trusted."""

    ca: File | None = None
    cert: File | None = None  # with `key`, for a server that asks for a client certificate
    key: File | None = None
    server_name: str | None = None  # the name on the server's certificate, if not its address


@dataclass(frozen=True, repr=False)
class Pem:
    """The files' contents, so that a pickled client needs no shared file system."""

    ca: bytes | None
    key: bytes | None
    cert: bytes | None
    server_name: str | None

    def channel_credentials(self) -> grpc.ChannelCredentials:
        return grpc.ssl_channel_credentials(self.ca, self.key, self.cert)


def read_pem(tls: Tls) -> Pem:
    """Checks the files first, because gRPC reports a bad one only as a failed handshake."""
    if (tls.cert is None) != (tls.key is None):
        raise ValueError("a TLS certificate and its key must be given together")
    ca, key, cert = (
        None if path is None else Path(path).read_bytes().removeprefix(b"\xef\xbb\xbf")
        for path in (tls.ca, tls.key, tls.cert)
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if tls.ca is not None:
        try:
            context.load_verify_locations(tls.ca)
        except ssl.SSLError:
            raise ValueError(f"{tls.ca} holds no PEM certificate") from None
    if tls.cert is not None:
        try:
            context.load_cert_chain(tls.cert, tls.key, password=lambda: b"")
        except ssl.SSLError:
            raise ValueError(
                f"{tls.cert} and {tls.key} are not a PEM certificate and its unencrypted key"
            ) from None
    return Pem(ca, key, cert, tls.server_name)


def as_pem(tls: Tls | File | bool | None) -> Pem | None:
    if tls is None or tls is False:
        return None
    return read_pem(tls if isinstance(tls, Tls) else Tls() if tls is True else Tls(ca=tls))


def checked_token(token: str) -> str:
    token = token.strip()
    if not re.fullmatch(r"[!-~]{1,4096}", token):
        raise ValueError("a token is 1 to 4096 printable ASCII characters, with no space inside")
    return token


def read_text(path: File) -> str:
    """As Windows' editors and shells save it too."""
    data = Path(path).read_bytes()
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    return data.decode(encoding, errors="replace")


def read_token(path: File) -> str:
    try:
        return checked_token(read_text(path))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
