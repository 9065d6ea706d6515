"""What the state machines ask their drivers to do. A driver carries a list out in order."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from d4l_net.errors import D4LError
from d4l_net.protocol.messages import Message, Peer, Relay


@dataclass(slots=True)
class Send:
    """To the coordinator from an agent; to a session from the coordinator."""

    message: Message
    session: bytes = b""


@dataclass(slots=True)
class Publish:
    receiver: int
    message: Message


@dataclass
class Admit:
    """From now on, only these peers may subscribe."""

    receivers: tuple[Peer, ...]


@dataclass
class Listen:
    """Be subscribed to exactly these senders, whose messages hold at most `entries` numbers."""

    senders: tuple[Peer, ...]
    entries: int


@dataclass
class UseRelay:
    """Hear through this relay the senders that cannot be reached directly."""

    relay: Relay


@dataclass
class Redial:
    """Rebuild the connection to a sender, or to the coordinator: a dead one may never close by itself."""

    sender: int | None


@dataclass
class Work:
    """Run this away from the event loop, then give its result to `on_work_done`. Only one is under way at a time."""

    run: Callable[[], object]


@dataclass
class Pool:
    """Simulator only: mix the first `width` entries of this agent's mass by a matrix product."""

    round: int
    width: int


@dataclass
class Note:
    """Something that happened, for the log. The coordinator's notes also go into the run directory."""

    kind: str
    text: str
    agent: int | None = None
    warning: bool = False


@dataclass
class Measure:
    """One line of metrics.jsonl."""

    row: dict[str, Any] = field(default_factory=dict)


@dataclass
class Bequeath:
    """Send this process the `Bequest` of an earlier job, if its site took part."""

    session: bytes
    job_id: str
    site: str


@dataclass
class Inform:
    """Send this operator the status."""

    session: bytes


@dataclass
class Store:
    """Write the coordinator's checkpoint before carrying out any later action."""


@dataclass
class Conclude:
    """Write the model and the summary."""


@dataclass
class Exit:
    error: D4LError | None = None


Action = (
    Send
    | Publish
    | Admit
    | Listen
    | UseRelay
    | Redial
    | Work
    | Pool
    | Note
    | Measure
    | Bequeath
    | Inform
    | Store
    | Conclude
    | Exit
)
