"""What the gateway lets its clients take, and how it refuses more."""

from ...cache.errors import ParcelmeshError
from ...cache.filters.limits import MAX_CHARACTERS

# The longest filter, at four percent-encoded bytes a character, and room for all the rest.
MAX_TARGET_BYTES = 12 * MAX_CHARACTERS + 100_000
MAX_PATH_BYTES = 16 << 10  # the part before the parameters
MAX_PARAMETERS = 1000
MAX_BARE_PERCENTS = 10_000  # that begin no escape, as in a LIKE typed by hand; slow to decode
MAX_HEADER_BYTES = 64 << 10  # a browser sends the cookies of every port of localhost
MAX_HEADERS = 100
MAX_SENT_BODY_BYTES = 16 << 20  # with the framing of chunks; each route has a lower limit

MAX_CONNECTIONS = 512
MAX_REQUESTS = 256  # in flight; fewer than the connections, so that one of those can make way
MAX_HELD_BYTES = 256 << 20  # of all long requests and unread replies together
SMALL_BYTES = 64 << 10  # a request and its reply may always take this much
PATIENCE_SECONDS = 2  # a client that is silent for longer gives up its memory or turn to others

MAX_HEAD_SECONDS = 30  # from the last reply to the end of the next request's headers
MAX_BODY_SECONDS = 30
MAX_STALL_SECONDS = 60  # for a client to make room for more of its reply
MAX_PARTING_SECONDS = 2  # to finish sending a request that has had its answer


class RefusalError(ParcelmeshError):
    """A request that is not served, and after which its connection is closed."""

    def __init__(self, code: int, sentence: str) -> None:
        super().__init__(sentence)
        self.code = code


def malformed(reason: str) -> RefusalError:
    return RefusalError(400, f"The request is not valid HTTP/1.1 ({reason}); correct the client.")


def overloaded(what: str) -> RefusalError:
    return RefusalError(503, f"The gateway has too many {what}; try again shortly.")
