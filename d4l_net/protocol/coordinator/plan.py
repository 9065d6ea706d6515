"""An epoch's plan: the schedule over its members, cut into each agent's own links."""

from collections.abc import Collection, Sequence

import numpy as np

from d4l_net.arrays import Array
from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.methods.catalog import method_of
from d4l_net.protocol.messages import Links, Peer
from d4l_net.topology.connectivity import require_connected, strong_parts
from d4l_net.topology.schedule import Schedule
from d4l_net.topology.spec import Topology
from d4l_net.topology.weights import link_weights

Edge = tuple[int, int]  # sender, receiver


def check_pairing(job: Job, topology: Topology) -> None:
    """Refuse, before any agent joins, a schedule on which this job could not work."""
    topology.check_size(job.agents)
    schedule = topology.build(range(job.agents), job.seed)
    require_connected(schedule, topology.name, topology.node_names)
    if not isinstance(topology.source, Schedule):  # a ring of two runs both ways, until a third agent joins
        schedule = topology.build(range(max(job.agents, 5)), job.seed)
    link_weights(schedule, job.weights)
    if not method_of(job).mixes and not (schedule.is_undirected and schedule.is_static):
        raise D4LError(
            f"{job.method} needs an undirected graph that never changes, and {topology.name} is not one; "
            "use --topology complete, star or torus, or another method"
        )


class Plan:
    def __init__(self, job: Job, topology: Topology, peers: Sequence[Peer], silent: Collection[Edge]) -> None:
        """Silent links are left out if the rest still connects everyone: they would swallow all weight."""
        self.peers = {peer.agent: peer for peer in peers}
        self._both_ways = job.weights == "metropolis" or not method_of(job).mixes
        self.full = topology.build(list(self.peers), job.seed)
        self.cuts = self.widen(silent)
        if len(self.parts(self.cuts)) > 1:
            self.cuts = frozenset()
        self.schedule = self.full.without(self.cuts)
        self.shares = link_weights(self.schedule, job.weights)  # for each of its links

    def widen(self, silent: Collection[Edge]) -> frozenset[Edge]:
        edges = {edge for edge in silent if edge[0] in self.peers and edge[1] in self.peers}
        return frozenset(edges | {(b, a) for a, b in edges} if self._both_ways else edges)

    def parts(self, cuts: Collection[Edge]) -> list[list[int]]:
        return strong_parts(self.full.without(cuts))

    def links(self, agent: int) -> Links:
        live = self.schedule.links
        mine = live[:, 1] == agent
        sends, shares = live[mine][:, [0, 2]], self.shares[mine]
        if dead := [receiver for sender, receiver in self.cuts if sender == agent]:
            planned = _rows(self.full, 1, agent)
            marked = planned[np.isin(planned[:, 2], dead)][:, [0, 2]]
            sends, shares = np.vstack([sends, marked]), np.concatenate([shares, np.zeros(len(marked))])
        return Links(self.schedule.period, sends, shares, hears=_rows(self.schedule, 2, agent)[:, :2])

    def senders(self, agent: int) -> tuple[Peer, ...]:
        return tuple(self.peers[other] for other in sorted(set(_rows(self.full, 2, agent)[:, 1].tolist())))

    def receivers(self, agent: int) -> tuple[Peer, ...]:
        return tuple(self.peers[other] for other in sorted(set(_rows(self.full, 1, agent)[:, 2].tolist())))


def _rows(schedule: Schedule, column: int, agent: int) -> Array:
    return np.asarray(schedule.links[schedule.links[:, column] == agent])
