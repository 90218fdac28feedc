"""`open`."""

import sys
from urllib.parse import urlencode

from ...bootstrap.client.local_peer import Gateway
from ...bootstrap.state import StateError
from ...cache.errors import ParcelmeshError
from ..browser import open_browser


def run_open(gateway: Gateway, *, only_print: bool) -> None:
    """The token goes in the fragment, which a browser sends to no server."""
    address = f"{gateway.url}/"
    try:
        address += "#" + urlencode({"token": gateway.find_token()})
    except StateError:
        print("The peer's token cannot be read, so the page can only watch.", file=sys.stderr)
    if only_print:
        print(address)
    elif open_browser(address):
        print(f"Opening {gateway.url}/ in the browser.")
    else:
        raise ParcelmeshError(
            "There is no screen to open a browser on; get the address with --print."
        )
