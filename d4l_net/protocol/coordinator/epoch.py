"""One epoch at the coordinator: its plan, and the health of its links."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from d4l_net.job import Job
from d4l_net.protocol.actions import Action, Note
from d4l_net.protocol.coordinator.forecast import Forecast
from d4l_net.protocol.coordinator.plan import Edge, Plan
from d4l_net.protocol.messages import Peer, Report
from d4l_net.topology.spec import Topology


class Epoch:
    def __init__(
        self, job: Job, topology: Topology, peers: Sequence[Peer], began: int, before: "Epoch | None"
    ) -> None:
        """`began` is its first round. A link stays silent from the epoch `before` if both ends are the same."""
        same = {peer.agent for peer in peers if before and before.peers.get(peer.agent) is peer}
        self.silent: frozenset[Edge] = frozenset(
            e for e in (before.silent if before else ()) if same.issuperset(e)
        )
        self.plan = Plan(job, topology, peers, self.silent)
        self.peers: dict[int, Peer] = self.plan.peers
        self.parts = self.plan.parts(self.plan.widen(self.silent))
        self.forecast = Forecast(self.plan.schedule, self.plan.shares)
        self.began = began
        self.reports: Mapping[int, Report] = {}  # the newest complete set

    @property
    def is_split(self) -> bool:
        """Whether the live links no longer connect everyone."""
        return len(self.parts) > 1

    @property
    def needs_new_plan(self) -> bool:
        if (
            self.is_split
        ):  # the totals keep what is in flight until it heals; links that were left out get a new chance
            return bool(self.plan.cuts)
        return self.plan.widen(self.silent) != self.plan.cuts

    def gaps(self) -> dict[int, tuple[int, ...]]:
        """For each sender, the receivers that need exact shares. A link is one-way, so this news goes through here."""
        receivers: dict[int, tuple[int, ...]] = defaultdict(tuple)
        for agent, report in self.reports.items():
            for sender in report.gaps:
                receivers[sender] += (agent,)
        return receivers

    def take(self, reports: Mapping[int, Report]) -> list[Action]:
        """Notes on the links that have died or healed."""
        self.reports, peers = reports, self.peers
        silent = frozenset((by, to) for to, report in reports.items() for by in report.silent if by in peers)
        if silent == self.silent:
            return []
        notes: list[Action] = []
        for by, to in sorted(silent - self.silent):
            text = f"agent {peers[to].name} cannot hear agent {peers[by].name} at {peers[by].address}"
            notes.append(Note("link-down", text, by, warning=True))
        for by, to in sorted(self.silent - silent):
            notes.append(Note("link-up", f"agent {peers[to].name} hears agent {peers[by].name} again", by))
        self.silent, self.parts = silent, self.plan.parts(self.plan.widen(silent))
        return notes
