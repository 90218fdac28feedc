import ssl
import tempfile

import pytest
import trio
import trio.testing
from cryptography import x509

from parcelmesh.cache.errors import ParcelmeshError
from support.transports import contexts, identity


async def shake_hands(client_context, server_context):
    near, far = trio.testing.memory_stream_pair()
    client = trio.SSLStream(near, client_context)
    server = trio.SSLStream(far, server_context, server_side=True)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(client.do_handshake)
        nursery.start_soon(server.do_handshake)
    return client, server


def trusting_client():
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return context


async def test_members_prove_their_keys_whatever_the_date_and_get_no_ticket():
    client, server = await shake_hands(contexts(1).client, contexts(2).server)
    for stream, other in [(client, 2), (server, 1)]:
        shown = x509.load_der_x509_certificate(stream.getpeercert(binary_form=True))
        assert shown.public_key().public_bytes_raw() == identity(other).public_key
        assert shown.not_valid_before_utc.year < 1970
        assert shown.not_valid_after_utc.year == 9999
    await server.send_all(b"x")  # tickets would come before this
    await client.receive_some()
    assert client.version() == "TLSv1.3"
    assert not client.session.has_ticket


async def test_the_server_refuses_a_stranger_who_would_accept_it():
    stranger = contexts(1, secret="other").client
    stranger.verify_mode = ssl.CERT_NONE
    with pytest.RaisesGroup(pytest.RaisesExc(check=lambda e: "verify failed" in str(e.__cause__))):
        await shake_hands(stranger, contexts(2).server)


async def test_the_server_refuses_a_client_without_a_certificate():
    with pytest.RaisesGroup(pytest.RaisesExc(check=lambda e: "certificate" in str(e.__cause__))):
        await shake_hands(trusting_client(), contexts(2).server)


async def test_the_server_refuses_tls_1_2():
    old = trusting_client()
    old.maximum_version = ssl.TLSVersion.TLSv1_2
    with pytest.RaisesGroup(pytest.RaisesExc(check=lambda e: "PROTOCOL" in str(e.__cause__))):
        await shake_hands(old, contexts(2).server)


def test_the_key_touches_the_disk_only_encrypted_and_does_not_stay(tmp_path, monkeypatch):
    written = []
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(
        ssl.SSLContext,
        "load_cert_chain",
        lambda _, path, password: written.append(path.read_text()),
    )
    contexts(1)
    assert len(written) == 2
    assert all("BEGIN ENCRYPTED PRIVATE KEY" in text for text in written)
    assert list(tmp_path.iterdir()) == []


def test_a_missing_temporary_folder_is_explained(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with pytest.raises(ParcelmeshError, match="temporary folder"):
        contexts(1)
