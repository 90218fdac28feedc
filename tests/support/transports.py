"""Bare transports, virtual or real, behind one way to start and end them."""

import random
from dataclasses import dataclass

import trio

from parcelmesh.bootstrap.meeting.authority import tls_contexts
from parcelmesh.bootstrap.meeting.invite import Invite
from parcelmesh.overlay.identity import Identity
from parcelmesh.overlay.transport.interface import Address, Transport
from parcelmesh.overlay.transport.tls import open_tls_transport
from parcelmesh.sim.network import VirtualNetwork

HANG_S = 20  # turns a hang into a failure; nothing is expected to take long
ANY_PORT = Address("127.0.0.1", 0)


def identity(number):
    return Identity.from_seed(number.to_bytes(32))


def contexts(number, secret=""):
    return tls_contexts(Invite(secret.encode().ljust(17)), identity(number))


@dataclass
class Endpoint:
    id: str
    transport: Transport

    @property
    def address(self):
        return self.transport.addresses[0]

    def tell(self, other, payload, bulk=False):
        self.transport.send(other.id, other.transport.addresses, payload, bulk=bulk)


async def next_event(endpoint):
    with trio.fail_after(HANG_S):
        return await endpoint.transport.receive()


class VirtualPeers:
    def __init__(self, nursery):
        self._network = VirtualNetwork(nursery, random.Random(1))

    def fresh_address(self):
        return Address("192.0.2.1", 1)

    async def start(self, number, address=None, secret=""):
        who = identity(number)
        return Endpoint(who.id, self._network.attach(who, address, secret=secret))

    async def crash(self, endpoint):
        self._network.crash(endpoint.id)

    stop = crash  # what a virtual peer has sent always arrives


class LoopbackPeers:
    def __init__(self, nursery):
        self._nursery = nursery
        self._controls = {}

    def fresh_address(self):
        return ANY_PORT

    async def start(self, number, address=ANY_PORT, secret=""):
        return await self._nursery.start(self._run, contexts(number, secret), address)

    async def crash(self, endpoint):
        life, _, ended = self._controls[id(endpoint)]
        life.cancel()
        await ended.wait()

    async def stop(self, endpoint):
        _, stay, ended = self._controls[id(endpoint)]
        stay.cancel()
        await ended.wait()

    async def _run(self, tls, address, task_status):
        ended = trio.Event()
        with trio.CancelScope() as life:
            async with open_tls_transport(tls, address) as transport:
                with trio.CancelScope() as stay:
                    endpoint = Endpoint(tls.peer_id, transport)
                    self._controls[id(endpoint)] = life, stay, ended
                    task_status.started(endpoint)
                    await trio.sleep_forever()
        ended.set()
