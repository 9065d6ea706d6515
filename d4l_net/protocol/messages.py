"""Every message on the wire. docs/protocol.md says when each is sent."""

from dataclasses import dataclass
from typing import Any

from d4l_net.arrays import Array
from d4l_net.job import Job
from d4l_net.problems.catalog import Parameters

PROTOCOL_VERSION = 1
SKETCH_WIDTH = 16
UNSPREAD = 1e9  # the probe error of an agent that holds no weight

# Agent to agent.


@dataclass
class Share:
    """All that was ever sent on this edge in this epoch, summed: [φ | φD | tracked terms | probe]."""

    epoch: int
    round: int
    totals: Array  # float64; in closing and adopting rounds only [φ | φD]


@dataclass
class Marker:
    """Follows a share on a slow round. A link keeps order, so a marker without its share proves the loss."""

    epoch: int
    sent: int  # the shares of all rounds before this one have left


# Agent to coordinator.


@dataclass
class Hello:
    lease: str  # random, and kept across restarts: the claim to an id
    agent: int | None = None  # the id it asks for
    slots: int | None = None  # how many shards it can choose from, if its id picks its shard


@dataclass(frozen=True)
class ShardFacts:
    samples: int
    features: int
    energy: float  # the sum of squared entries
    columns: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()
    patch_shape: tuple[int, ...] = ()


@dataclass
class Ready:
    address: str
    key: bytes  # CURVE public key; empty without encryption
    shard: ShardFacts
    step: int  # the last step that its dictionary reflects
    epoch: int = 0  # the newest it has seen, in case the coordinator's checkpoint is older


@dataclass
class Pulse:
    """The heartbeat. It says which order the agent has, so that a lost order or answer is sent again."""

    epoch: int
    serial: int
    address: str
    busy: float = 0.0  # seconds spent so far on the work in hand
    awaiting: tuple[int, ...] = ()  # senders that this round still needs
    waited: float = 0.0  # seconds since it sent its own shares


@dataclass
class Answer:
    """The reply to the order with this epoch and serial."""

    epoch: int
    serial: int


@dataclass
class Report(Answer):
    step: int
    weight: float
    probe_error: float = 0.0
    objective: float = 0.0
    stationarity: float = 0.0
    step_seconds: float = 0.0
    bytes_sent: int = 0  # since its last report
    rejected: int = 0  # bad messages since its last report
    silent: tuple[int, ...] = ()  # senders whose links have gone quiet
    sketch: Array | None = None


@dataclass
class Copy(Answer):
    dictionary: Array


@dataclass
class Evaluation(Answer):
    objective: float  # f_i + g_i at the mean dictionary
    code_stationarity: float
    gradient: Array  # K x W
    usage: Array  # K: how many of its codes use each atom


@dataclass
class Leave:
    lease: str
    finished: bool
    reason: str = ""


# Coordinator to agent.


@dataclass
class Welcome:
    agent: int
    job_id: str
    job: Job
    liveness: float  # seconds of silence after which a peer counts as gone


@dataclass
class Refusal:
    reason: str
    final: bool = True


@dataclass
class Pong:
    known: bool = True  # if not, the agent says Hello again
    seated: bool = False  # confirms a Ready


@dataclass
class Release:
    """Confirms a Leave."""


@dataclass(frozen=True)
class Peer:
    agent: int
    address: str
    key: bytes
    incarnation: int  # differs whenever the process behind the id does


@dataclass
class Order:
    """Needs an answer from every member before the next one. Serials count up within an epoch."""

    epoch: int
    serial: int


@dataclass(frozen=True)
class Links:
    """One agent's part of the schedule."""

    period: int
    sends: Array  # E x 2: phase, receiver
    shares: Array  # E: the part of its mass to send. Zero on a dead link, which carries only markers
    hears: Array  # E' x 2: phase, sender


@dataclass
class Roster(Order):
    """Starts an epoch."""

    parameters: Parameters
    agents: int
    position: int  # of the receiver among the members
    step: int
    fraction: float
    links: Links
    senders: tuple[Peer, ...]
    receiver_keys: tuple[bytes, ...]
    adopting: bool = False  # an epoch that only hands the dictionary to agents that are behind
    listener: bool = False  # the receiver is one of those


@dataclass
class Tick(Order):
    round: int  # from 0
    step: int = 0  # the number of the local step to take first, or 0 for none
    streak: int = 0
    fraction: float = 1.0
    move: int = 0  # a `Move`
    trial: int = 0  # seeds a trial, so that a disturbed job tries what an undisturbed one would
    closing: bool = False  # only φ and the dictionary travel


@dataclass
class Collect(Order):
    pass


@dataclass
class Evaluate(Order):
    dictionary: Array


@dataclass
class Finish(Order):
    """Carries the result for an agent that restarted after Collect. Both are None if there is no result."""

    parameters: Parameters | None
    dictionary: Array | None


# Operator and coordinator.


@dataclass
class Command:
    name: str  # status, pause, resume or stop


@dataclass
class Outcome:
    status: str  # JSON


Message = Any
MESSAGES = (
    *(Share, Marker),
    *(Hello, Ready, Pulse, Report, Copy, Evaluation, Leave),
    *(Welcome, Refusal, Pong, Release, Roster, Tick, Collect, Evaluate, Finish),
    *(Command, Outcome),
)
