"""TLS under a certificate authority that every holder of an invite derives for itself."""

import secrets
import ssl
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    PrivateFormat,
)

from ...cache.errors import ParcelmeshError
from ...overlay.identity import Identity
from ...overlay.transport.handshake import TlsContexts
from .invite import Invite

# All overlays use this name, and certificates carry no key identifiers. A stranger's certificate
# therefore fails on its signature, which is how a dialler tells it from another kind of server.
_AUTHORITY_NAME = "parcelmesh authority"

# Valid whatever a laptop's clock says. The end is RFC 5280's "no expiry".
_VALID_FROM = datetime(1950, 1, 1, tzinfo=UTC)
_VALID_UNTIL = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)


def tls_contexts(invite: Invite, identity: Identity) -> TlsContexts:
    authority = Ed25519PrivateKey.from_private_bytes(invite.derive("authority", 32))
    root = _certify(authority, _AUTHORITY_NAME, authority)
    leaf = _certify(identity.private_key, identity.id, authority)

    server, client = (
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER),
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
    )
    server.num_tickets = 0  # every link proves its key afresh, and tickets disturb closing
    for context in (server, client):
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.check_hostname = False  # a peer is known by its key, at any address
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_verify_locations(cadata=root.public_bytes(Encoding.DER))
        _load_credentials(context, leaf, identity.private_key)
    return TlsContexts(identity.id, server, client)


def _certify(key: Ed25519PrivateKey, name: str, authority: Ed25519PrivateKey) -> x509.Certificate:
    return (
        x509.CertificateBuilder()
        .subject_name(_common_name(name))
        .issuer_name(_common_name(_AUTHORITY_NAME))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(_VALID_FROM)
        .not_valid_after(_VALID_UNTIL)
        .add_extension(x509.BasicConstraints(ca=key is authority, path_length=None), critical=True)
        .sign(authority, algorithm=None)
    )


def _common_name(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])


def _load_credentials(
    context: ssl.SSLContext, certificate: x509.Certificate, key: Ed25519PrivateKey
) -> None:
    # `ssl` reads keys from files only. The password never leaves memory, so a file that
    # survives a crash is useless.
    password = secrets.token_hex(32).encode()
    sealed = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, BestAvailableEncryption(password))
    try:
        with tempfile.TemporaryDirectory(prefix="parcelmesh-") as folder:
            path = Path(folder, "credentials.pem")
            path.write_bytes(certificate.public_bytes(Encoding.PEM) + sealed)
            context.load_cert_chain(path, password=password)
    except OSError as error:
        raise ParcelmeshError(
            f"TLS could not be set up ({error}); check that the temporary folder is writable "
            "and that Python uses OpenSSL 1.1.1 or later."
        ) from error
