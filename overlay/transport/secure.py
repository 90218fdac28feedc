"""TLS over a socket, for one task that reads and one that writes.

`trio.SSLStream` gives one record of 16 KiB for each turn of the scheduler, which costs several
times as much as decrypting it. This gives all that has arrived.
"""

import ssl

import trio

RECEIVE_BYTES = 256 << 10
RECORD_BYTES = 16 << 10  # the most that TLS puts in one


class SecureStream:
    """A failure of TLS is an `ssl.SSLError`. After any failure, close the socket.

    Frames show where a stream was cut, so TLS's own closing message is neither sent nor needed.
    """

    def __init__(self, tcp: trio.SocketStream, context: ssl.SSLContext, *, dialled: bool) -> None:
        self.tcp = tcp
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=not dialled)

    async def shake_hands(self) -> bytes:
        """Returns the certificate of the other side, which has proved that it holds the key."""
        while True:
            try:
                self._tls.do_handshake()
                break
            except ssl.SSLWantReadError:
                pass
            await self._flush()
            if not await self._fill():
                raise ssl.SSLEOFError("the other side hung up")
        await self._flush()
        if (certificate := self._tls.getpeercert(binary_form=True)) is None:
            raise ssl.SSLError("the other side has no certificate")
        return certificate

    async def send(self, data: bytes) -> None:
        """With it goes whatever TLS has to say in reply to what was read."""
        self._tls.write(data)
        await self._flush()

    async def receive(self) -> list[bytes]:
        """Some records; none at the end of the stream. Cancelling it loses nothing."""
        records: list[bytes] = []
        while True:
            try:
                while record := self._tls.read(RECORD_BYTES):
                    records.append(record)
                return records
            except ssl.SSLWantReadError:
                pass
            if records or not await self._fill():
                return records

    async def _flush(self) -> None:
        if data := self._outgoing.read():
            await self.tcp.send_all(data)

    async def _fill(self) -> bool:
        data = await self.tcp.receive_some(RECEIVE_BYTES)
        self._incoming.write(data)
        return bool(data)
