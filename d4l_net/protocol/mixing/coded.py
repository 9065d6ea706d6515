"""Push-sum whose shares carry only the rounded change in an edge's ratios (mass over φ).

The sender gives up exactly the mass that the receiver will rebuild. So what rounding leaves out stays in the
sender's own mass, nothing is lost, and the error shrinks as the job settles. Both ends still keep running totals,
from which an exact share restores an edge after a loss.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from d4l_net.arrays import Array
from d4l_net.protocol.messages import AnyShare, CodedShare, Share
from d4l_net.protocol.mixing.pushsum import PushSum
from d4l_net.protocol.mixing.rounding import Rounder, bits_for
from d4l_net.topology.spreading import PROBE_WIDTH

_USUAL_BITS = 6
_SPARED_BITS = 2  # by the dictionary, which a step mostly makes anew from the tracked terms
_FIRST_BITS = 8  # an edge's first share holds whole values, not changes, and so would leave the largest error
_CLOSING_BITS = 8  # these rounds must gain five digits, and each costs delay as well as bytes
_FREE_BITS, _MOST_FREE_BITS = 24_000, 20  # a share, and an entry: to save on two packets gains nothing


@dataclass
class _Edge:
    ratios: Array
    round: int | None = None  # of the last share


class CodedPushSum(PushSum):
    def __init__(
        self, epoch: int, dictionary: Array, tracked_size: int, agents: int, weight: float = 1.0
    ) -> None:
        super().__init__(epoch, dictionary, tracked_size, agents, weight)
        self._short = Rounder([dictionary.size])
        self._long = Rounder([dictionary.size, tracked_size]) if tracked_size else self._short
        self._out: dict[int, _Edge] = {}
        self._in: dict[int, _Edge] = {}

    def send(
        self, number: int, shares: Mapping[int, float], width: int, restore: Collection[int]
    ) -> dict[int, AnyShare]:
        rounder = self._short if width == self.head else self._long
        before, starved = self.mass[:width].copy(), self.starved
        bits = self._bits() if shares else 0
        if rounder is not self._long:
            bits = max(bits, _CLOSING_BITS)
        messages: dict[int, AnyShare] = {}
        for receiver, share in shares.items():
            edge = self._edge(self._out, receiver)
            ratios, part = edge.ratios[: rounder.size], 0.0 if starved else share
            wanted = ratios if starved else before[1 : 1 + rounder.size] / before[0]
            weight, probe = (
                part * float(before[0]),
                None if width == self.head else part * before[-PROBE_WIDTH:],
            )
            if receiver in restore:
                ratios[...] = wanted
            else:
                own = max(bits, _FIRST_BITS) if edge.round is None else bits
                by_section = [own] if rounder is self._short else [own - _SPARED_BITS, own]
                packed, change = rounder.round(wanted - ratios, by_section)
                ratios += change
                messages[receiver] = CodedShare(self.epoch, number, edge.round, weight, packed, probe)
            self.mass[:width] -= _count(self.sent, receiver, weight, ratios, probe)
            if receiver in restore:
                messages[receiver] = Share(self.epoch, number, self.sent[receiver], ratios.copy())
            edge.round = number
        return messages

    def fits(self, share: AnyShare) -> bool:
        if isinstance(share, Share):
            rounder = self._short if len(share.totals) == self.head else self._long
            return super().fits(share) and share.ratios is not None and share.ratios.shape == (rounder.size,)
        whole = share.probe is None or (share.probe.shape == (PROBE_WIDTH,) and self._long is not self._short)
        return whole and share.weight >= 0

    def absorb(self, sender: int, share: AnyShare) -> bool:
        """A coded share must build on the last one that was absorbed from its sender."""
        edge = self._edge(self._in, sender)
        if isinstance(share, Share):
            assert share.ratios is not None
            if not super().absorb(sender, share):
                return False
            edge.ratios[: len(share.ratios)] = share.ratios
        else:
            change = (self._short if share.probe is None else self._long).rebuild(share.change)
            closed = len(self.received.get(sender, self.mass)) < len(self.mass)
            if change is None or share.after != edge.round or (closed and share.probe is not None):
                return False
            ratios = edge.ratios[: len(change)]
            ratios += change
            moved = _count(self.received, sender, share.weight, ratios, share.probe)
            self.mass[: len(moved)] += moved
        edge.round = share.round
        return True

    def _bits(self) -> int:
        """What the data needs. It follows from the sums that are sent anyway, and so discloses nothing more."""
        shape, tracked = self._first.shape, self.mass[self.head : -PROBE_WIDTH]
        needed = bits_for(tracked[: self.head - 1].reshape(shape)) if len(tracked) >= self.head - 1 else 0
        return max(_USUAL_BITS, needed, min(_FREE_BITS // self._long.size, _MOST_FREE_BITS))

    def _edge(self, edges: dict[int, _Edge], agent: int) -> _Edge:
        if agent not in edges:
            edges[agent] = _Edge(np.zeros(self._long.size))
        return edges[agent]


def _count(totals: dict[int, Array], agent: int, weight: float, ratios: Array, probe: Array | None) -> Array:
    """Add one round's mass to an edge's total, and return it. Both ends call this, and so get the same bits."""
    moved = np.concatenate([[weight], weight * ratios, () if probe is None else probe])
    totals[agent] = moved + totals[agent][: len(moved)] if agent in totals else moved
    return moved
