"""Where the process begins and ends. The commands are listed in `program.py`."""

import atexit
import gc
import io
import sys
from collections.abc import Generator
from contextlib import contextmanager

from ..bootstrap.failures import ungrouped
from ..cache.errors import ParcelmeshError
from .terminal import printable

OBJECTS_BEFORE_FIRST_COLLECTION = 80_000  # `status` makes about 60,000


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit a Windows code page
        sys.stdout.reconfigure(errors="replace")  # pyright: ignore[reportUnknownMemberType]
    try:
        with sparing_collector(), ungrouped():
            from .program import app

            app(prog_name="parcelmesh")
    except ParcelmeshError as error:
        print(printable(str(error)), file=sys.stderr)
        sys.exit(1)


@contextmanager
def sparing_collector() -> Generator[None]:
    """A quick command would spend a quarter of its time seeking garbage among its modules.

    So the first collection comes late, and those at exit pass over all that is left. A command
    that runs on is collected as usual from the first one on.
    """
    usual = gc.get_threshold()

    def resume(*_: object) -> None:
        gc.set_threshold(*usual)

    gc.set_threshold(OBJECTS_BEFORE_FIRST_COLLECTION)
    gc.callbacks.append(resume)
    try:
        yield
    finally:
        gc.callbacks.remove(resume)
        resume()
        atexit.register(gc.freeze)
