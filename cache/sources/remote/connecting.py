"""The HTTP client: proxies, certificate authorities, and logs that hold no credentials."""

import logging
import os
import ssl
from collections.abc import AsyncGenerator
from contextlib import AsyncExitStack, asynccontextmanager
from importlib import metadata
from pathlib import Path

import httpx2

from ...errors import RequestError
from ...texts import decoded, read_small
from .credentials import Credentials
from .roaming import following_moves

MAX_AUTHORITY_BYTES = 4 << 20
BUNDLE_VARIABLES = ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")
"""The client reads SSL_CERT_FILE and SSL_CERT_DIR by itself."""

_LIBRARY_LOGGERS = (
    "httpx2",
    *(f"httpcore2.{part}" for part in ("connection", "http11", "http2", "proxy", "socks")),
)
_DER_SEQUENCE = b"\x30\x82"


@asynccontextmanager
async def open_client(
    credentials: Credentials, authority: Path | None
) -> AsyncGenerator[httpx2.AsyncClient]:
    """`authority` is trusted besides the system's. The credentials are not sent, only hidden."""

    def hide(record: logging.LogRecord) -> bool:
        record.msg, record.args = credentials.hidden_in(record.getMessage()), None
        return True

    async with AsyncExitStack() as stack:
        for logger in map(logging.getLogger, _LIBRARY_LOGGERS):
            logger.addFilter(hide)
            stack.callback(logger.removeFilter, hide)
        client = await stack.enter_async_context(_client(authority))
        stack.enter_context(following_moves(client))
        yield client


def _client(authority: Path | None) -> httpx2.AsyncClient:
    headers = {"User-Agent": f"parcelmesh/{metadata.version('parcelmesh')}"}
    trusted = _trusted(authority)
    try:
        return httpx2.AsyncClient(verify=trusted, headers=headers)
    except (ValueError, ImportError, httpx2.InvalidURL):
        # Not the library's words, which repeat the proxy's URL.
        raise RequestError(
            "HTTPS_PROXY, HTTP_PROXY or ALL_PROXY names a proxy that cannot be used; "
            "give it as http://HOST:PORT, or for SOCKS install 'httpx2[socks]'."
        ) from None


def _trusted(authority: Path | None) -> ssl.SSLContext:
    try:
        context = httpx2.create_ssl_context()
    except OSError as error:
        raise RequestError(
            "SSL_CERT_FILE does not name a file of certificates; correct it, or unset it."
        ) from error
    bundles = [Path(name) for name in map(os.environ.get, BUNDLE_VARIABLES) if name]
    for path in [authority] if authority else bundles:
        try:
            if path.is_dir():
                context.load_verify_locations(capath=path)
            else:
                context.load_verify_locations(cadata=_certificates_in(path))
        except (OSError, ValueError) as error:
            raise RequestError(
                f"{path} holds no certificate; give the authority's own, as PEM or DER."
            ) from error
    return context


def _certificates_in(path: Path) -> str | bytes:
    data = read_small(path, "certificate file", MAX_AUTHORITY_BYTES)
    if data.startswith(_DER_SEQUENCE):
        return data
    # Bundles name their authorities in comments, and `ssl` takes only ASCII.
    lines = decoded(data).encode("ascii", "ignore").decode().splitlines()
    return "".join(f"{line.strip()}\n" for line in lines if line.strip())
