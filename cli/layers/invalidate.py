"""`invalidate`."""

import msgspec

from ...bootstrap.client.local_peer import Gateway
from ...bootstrap.client.pages import layer_path

INVALIDATE_SECONDS = 120.0  # the peer may first have to learn the layers


class _Reach(msgspec.Struct):
    confirmed: int
    pending: int


def run_invalidate(gateway: Gateway, layer: str, bbox: str | None) -> None:
    target = f"{layer_path(layer)}/invalidate"
    reach = gateway.post(target, {"bbox": bbox}, _Reach, INVALIDATE_SECONDS)
    known = reach.confirmed + reach.pending
    print(f"Invalidated; {reach.confirmed} of {known} peer{'s' * (known != 1)} confirmed.")
    if reach.pending:
        print("A peer that is away drops its copies as soon as it is back in touch.")
