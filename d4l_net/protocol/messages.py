"""Every message on the wire. docs/protocol.md says when each is sent."""

from msgspec import Struct

from d4l_net.arrays import Array, Count, Finite
from d4l_net.errors import ErrorKind
from d4l_net.job import Job
from d4l_net.privacy.veils import Veiled
from d4l_net.problems.catalog import Parameters
from d4l_net.shards.agreement import Agreement
from d4l_net.shards.facts import ShardFacts
from d4l_net.shards.findings import Finding
from d4l_net.shards.statistics import Statistics

PROTOCOL_VERSION = 2
MOST_ROUNDS_A_TICK = 16  # bounds the shares that may be queued on one link
SKETCH_WIDTH = 16
UNSPREAD = 1e9  # the probe error of an agent that holds no weight


class Fields(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """A message, or a part of one."""


# Agent to agent.


class Share(Fields):
    """All that was ever sent on this edge in this epoch, summed: [φ | φD | tracked terms | probe]."""

    epoch: Count
    round: Count
    totals: Array  # float64; in closing and adopting rounds only [φ | φD]
    ratios: Array | None = None  # on a coded edge, which this share restores: what the next one builds on


class CodedShare(Fields):
    """One round's mass, as `weight` times the edge's ratios once `change` has been added to them."""

    epoch: Count
    round: Count
    after: Count | None  # the round of the share that it builds on; None for the epoch's first
    weight: Finite
    change: bytes
    probe: Array | None = None  # not rounded; None where only φ and the dictionary travel


class Marker(Fields):
    """Follows a share on a slow round. A link keeps order, so a marker without its share proves the loss."""

    epoch: Count
    sent: Count  # the shares of all rounds before this one have left


# Agent to coordinator.


class Hello(Fields):
    lease: str  # random, and kept across restarts: the claim to an id
    agent: Count | None = None  # the id it asks for
    slots: Count | None = None  # how many shards it can choose from, if its id picks its shard
    name: str = ""
    finished: tuple[str, ...] = ()  # recent jobs whose results it holds
    awaits: tuple[str, ...] = ()  # recent jobs that it joined, and whose results it lacks
    avoids: str = ""  # a job that it refused or failed at, and does not want for now
    failure: ErrorKind | None = None  # at that job, in case its last process could not say so itself


class Ready(Fields):
    address: str
    key: bytes  # this process's public key
    shard: ShardFacts
    step: Count  # the last step that its dictionary reflects
    statistics: Statistics | None = None  # of the samples as they were read
    findings: tuple[Finding, ...] = ()
    name: str = ""  # of its shard, where the id picks one
    epoch: Count = 0  # of the newest order that it has seen, in case the coordinator's checkpoint is older
    serial: Count = 0
    mask_key: bytes = b""  # under --masks: this process's public key for agreeing on them


class Pulse(Fields):
    """The heartbeat. It says which order the agent has, so that a lost order or answer is sent again."""

    epoch: Count
    serial: Count
    address: str
    busy: Finite = 0.0  # seconds spent so far on the work in hand
    awaiting: tuple[Count, ...] = ()  # senders that this round still needs
    waited: Finite = 0.0  # seconds since it sent its own shares
    relayed: tuple[Count, ...] = ()  # senders that it hears through the relay
    trouble: ErrorKind | None = None  # one that it can go on with, such as checkpoints that fail


class Answer(Fields):
    """The reply to the order with this epoch and serial. A field that is masked or withheld has its default."""

    epoch: Count
    serial: Count
    veiled: dict[str, Veiled] = {}  # the masked fields, by name


class Surveyed(Answer, kw_only=True):
    statistics: Statistics | None = None
    doubtful: Count = 0  # 1 if the site's own checks found something


class Report(Answer, kw_only=True):
    step: Count
    weight: Finite
    probe_error: Finite = 0.0
    objective: Finite = 0.0
    stationarity: Finite = 0.0
    atom_nonzeros: Finite = 0.0
    step_seconds: Finite = 0.0
    bytes_sent: Count = 0  # since its last report
    rejected: Count = 0  # bad messages since its last report
    silent: tuple[Count, ...] = ()  # senders whose links have gone quiet
    gaps: tuple[Count, ...] = ()  # senders whose coded shares it can no longer rebuild
    sketch: Array | None = None


class Copy(Answer, kw_only=True):
    dictionary: Array


class Evaluation(Answer, kw_only=True):
    objective: Finite = 0.0  # f_i + g_i at the mean dictionary
    code_stationarity: Finite = 0.0
    gradient: Array | None = None  # K x W
    usage: Array | None = None  # K: how many of its codes use each atom
    code_energy: Array | None = None  # K: the sum of each atom's squared codes
    squared_error: Finite = 0.0  # of the fit
    statistics: Statistics | None = None  # of the prepared samples
    uncoded: Count = 0  # 1 if all of its codes are zero, though its samples are not
    releases: Count = 0  # the noisy sums that it has sent in this job


class Leave(Fields):
    lease: str
    finished: bool
    failure: ErrorKind | None = None  # never the error's message, which may quote the data
    reason: str = ""  # only for a refusal by the site's policy


# Relay and coordinator.


class Relay(Fields, frozen=True):  # type: ignore[misc]
    """A relay's heartbeat, which the coordinator passes on to the agents."""

    address: str
    key: bytes


class Peer(Fields, frozen=True):  # type: ignore[misc]
    agent: Count
    address: str
    key: bytes
    incarnation: Count  # differs whenever the process behind the id does
    name: str = ""


class RelayRoster(Fields):
    """Whom the relay may serve."""

    job_id: str
    members: tuple[Peer, ...]
    largest: Count  # about the bytes of a share; 0 before the start
    done: bool = False


# Coordinator to agent.


class Welcome(Fields):
    agent: Count
    job_id: str
    job: Job
    liveness: Finite
    name: str = ""


class Bequest(Fields):
    """The result of an earlier job that the agent awaits. All but the id are None if this hub has none for it."""

    job_id: str
    job: Job | None = None
    parameters: Parameters | None = None
    agreement: Agreement | None = None
    dictionary: Array | None = None


class Refusal(Fields):
    reason: str
    kind: ErrorKind = ErrorKind.SETTINGS
    final: bool = True


class Pong(Fields):
    known: bool = True  # if not, the agent says Hello again
    seated: bool = False  # confirms a Ready
    relay: Relay | None = None


class Release(Fields):
    """Confirms a Leave."""


class Order(Fields):
    """Needs an answer from every member before the next one. Serials count up within an epoch."""

    epoch: Count
    serial: Count


class Survey(Order):
    """Before the first epoch: asks for the statistics that the samples would have under this agreement."""

    agreement: Agreement
    agents: Count
    samples: Count  # over all of them
    partners: tuple[bytes, ...] = ()  # the keys of the members with whom the receiver shares masks
    pooled: Statistics | None = None  # of all samples as read, for sites that must check their own


class Links(Fields):
    """One agent's part of the schedule."""

    period: Count
    sends: Array  # E x 2: phase, receiver
    shares: Array  # E: the part of its mass to send. Zero on a dead link, which carries only markers
    hears: Array  # E' x 2: phase, sender


class Roster(Order):
    """Starts an epoch."""

    parameters: Parameters
    agreement: Agreement
    agents: Count
    position: Count  # of the receiver among the members
    step: Count
    links: Links
    senders: tuple[Peer, ...]
    receivers: tuple[Peer, ...]
    cue: dict[str, Finite] = {}
    coded: bool = False
    adopting: bool = False  # an epoch that only hands the dictionary to agents that are behind
    listener: bool = False  # the receiver is one of those
    partners: tuple[bytes, ...] = ()  # as in a Survey


class Tick(Order):
    round: Count  # the first, from 0
    rounds: Count = 1
    step: Count = 0  # the number of the local step to take first, or 0 for none
    cue: dict[str, Finite] = {}
    closing: bool = False  # only φ and the dictionary travel
    restore: tuple[Count, ...] = ()  # receivers that reported a gap, and get exact shares


class Collect(Order):
    pass


class Evaluate(Order):
    dictionary: Array


class Finish(Order):
    """All are None if there is no result. The dictionary is left out for an agent that holds its own copy."""

    parameters: Parameters | None = None
    agreement: Agreement | None = None
    dictionary: Array | None = None


# Operator and coordinator.


class Command(Fields):
    name: str  # status, pause, resume, stop or evict
    agent: str = ""  # a name or an id


class Status(Fields):
    json: str


AnyShare = Share | CodedShare
AnyOrder = Survey | Roster | Tick | Collect | Evaluate | Finish
AnyAnswer = Surveyed | Report | Copy | Evaluation
FromAgent = AnyShare | Marker | Hello | Ready | Pulse | AnyAnswer | Leave
Message = (
    FromAgent
    | Relay
    | RelayRoster
    | Welcome
    | Bequest
    | Refusal
    | Pong
    | Release
    | AnyOrder
    | Command
    | Status
)
