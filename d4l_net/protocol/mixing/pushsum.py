"""Push-sum with a running total on each edge, so that a lost, late or repeated message costs only time."""

from collections.abc import Collection, Mapping

import numpy as np

from d4l_net.arrays import Array
from d4l_net.protocol.messages import AnyShare, Share
from d4l_net.topology.spreading import PROBE_WIDTH

#: Under this weight an agent keeps what it has, since its ratios would end as 0/0.
WEIGHT_FLOOR = 1e-7


class PushSum:
    """One agent's mass in one epoch: [φ | φD | tracked terms | probe].

    Invariant: the agents' `mass`, plus `sent − received` on every edge, sums to [N | · | Σ `own`].
    """

    def __init__(
        self, epoch: int, dictionary: Array, tracked_size: int, agents: int, weight: float = 1.0
    ) -> None:
        self.epoch, self.agents = epoch, agents
        self.step = 0  # that the next contribution belongs to
        self.head = 1 + dictionary.size  # all that travels in a closing round
        self.mass = np.zeros(self.head + (tracked_size + PROBE_WIDTH if tracked_size else 0))
        self.own = np.zeros(len(self.mass) - self.head)
        self.sent: dict[int, Array] = {}
        self.received: dict[int, Array] = {}
        self._first = dictionary
        self.mass[0] = weight
        self.propose(dictionary)

    @property
    def weight(self) -> float:
        return float(self.mass[0])

    @property
    def starved(self) -> bool:
        return self.weight < WEIGHT_FLOOR

    def dictionary(self) -> Array:
        if self.weight <= 0:  # a listener that has heard nothing yet
            return self._first
        return (self.mass[1 : self.head] / self.weight).reshape(self._first.shape)

    def propose(self, dictionary: Array) -> None:
        np.multiply(dictionary.ravel(), self.weight, out=self.mass[1 : self.head])

    def contribute(self, own: Array) -> None:
        self._replace(slice(0, -PROBE_WIDTH), own)

    def set_probe(self, probe: Array) -> None:
        self._replace(slice(-PROBE_WIDTH, None), probe)

    def _replace(self, part: slice, own: Array) -> None:
        self.mass[self.head :][part] += own - self.own[part]
        self.own[part] = own

    def tracked_sum(self) -> Array:
        return self.mass[self.head : -PROBE_WIDTH] * (self.agents / self.weight)

    def probe(self) -> Array:
        return self.mass[-PROBE_WIDTH:] / self.weight

    def neighbours(self) -> list[Array]:
        return []

    def send(
        self, number: int, shares: Mapping[int, float], width: int, restore: Collection[int]
    ) -> dict[int, AnyShare]:
        """Move those shares of the first `width` entries onto the edges. Returns round `number`'s messages."""
        mass, starved = self.mass[:width], self.starved
        messages: dict[int, AnyShare] = {}
        for receiver, share in shares.items():
            # A new array each round: one that is on its way must not change.
            total = mass * (0.0 if starved else share)
            if receiver in self.sent:
                total += self.sent[receiver][:width]
            self.sent[receiver] = total
            messages[receiver] = Share(self.epoch, number, total)
        if shares and not starved:
            mass *= 1 - sum(shares.values())
        return messages

    def fits(self, share: AnyShare) -> bool:
        """Whether a member could have sent this."""
        if not isinstance(share, Share):
            return False
        totals = share.totals
        return (
            totals.dtype == np.float64 and totals.shape in ((self.head,), self.mass.shape) and totals[0] >= 0
        )

    def absorb(self, sender: int, share: AnyShare) -> bool:
        """Take what is new in an edge's totals. False for a share that does not follow from the earlier ones."""
        assert isinstance(share, Share)
        totals, before = share.totals, self.received.get(sender)
        if before is not None and len(totals) > len(
            before
        ):  # once rounds carry only the head, all later ones do
            return False
        mass = self.mass[: len(totals)]
        mass += totals if before is None else totals - before[: len(totals)]
        self.received[sender] = totals
        return True


class Gossip(PushSum):
    """For a method that does not average: an edge carries the sender's copy as it is, and no weight moves."""

    def send(
        self, number: int, shares: Mapping[int, float], width: int, restore: Collection[int]
    ) -> dict[int, AnyShare]:
        return dict.fromkeys(shares, Share(self.epoch, number, self.mass.copy()))

    def absorb(self, sender: int, share: AnyShare) -> bool:
        assert isinstance(share, Share)
        self.received[sender] = share.totals
        return True

    def neighbours(self) -> list[Array]:
        return [self.received[sender][1:].reshape(self._first.shape) for sender in sorted(self.received)]
