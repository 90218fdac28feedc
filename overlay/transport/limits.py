"""Every bound of the TLS transport. docs/wire.md lists them too."""

MAX_FRAME_BYTES = 64 << 10
FRAMES_PER_WRITE = 4  # how much of a bulk message an ordinary one may have to wait for
MAX_LANE_MESSAGES = 4096
MAX_LANE_BYTES = 256 << 20
MAX_QUEUED_BYTES = 512 << 20  # for all peers; then whoever has been behind longest is cut off
MAX_UNREAD_EVENTS = 1024  # then links stop reading, and TCP slows the senders
EVENTS_PER_TURN = 16  # of the scheduler; a client's request starts in each, and causes several

MAX_PEERS = 2048  # linked or being dialled
MAX_ADDRESSES = 16  # listed for this peer, or tried at once for another
MAX_DIALS = 128
MAX_INCOMING_HANDSHAKES = 64  # one more ends the oldest, so silent callers cannot bar the door
KEPT_LINKS = 128  # one more retires the least recently used
MAX_LINKS = 192  # with those that are retiring

HANDSHAKE_TIMEOUT_S = 5.0
DIAL_STAGGER_S = 0.05  # between addresses, so that a good first one costs a single handshake
ACCEPT_PAUSE_S = 0.1  # after running out of file descriptors
PING_INTERVAL_S = 1.0
FIRST_PING_INTERVALS = 1.25  # after a message, so that the next heartbeat comes first
QUIET_S = 2.0  # of silence on a link, before a new connection is tried beside it
STALL_TIMEOUT_S = 10.0
DOUBT_TIMEOUT_S = 2.5  # replaces the stall timeout on signs that the peer moved or restarted
IDLE_TIMEOUT_S = 60.0
RETIRE_GRACE_S = 0.25  # without it, links that evict each other in a rush would carry nothing
FLUSH_TIMEOUT_S = 1.0
INTERFACES_MAX_AGE_S = 0.5
