"""Push-sum whose tracked terms are hidden by masks that cancel over all members."""

from collections.abc import Collection, Mapping

import numpy as np

from d4l_net.arrays import Array
from d4l_net.privacy.pads import Pads
from d4l_net.protocol.messages import AnyShare, Share
from d4l_net.protocol.mixing.pushsum import PushSum

#: A mask's deviation in each entry, over the norm of the whole pooled sum. Float64 then keeps the sum to 1e-8.
_MASK_SIZE = 1e3


def masked_threshold(rounds: int) -> float:
    """The probe error under which the masks have cancelled. An epoch's running totals lose digits as it ages."""
    return max(1e-11, 4e-15 * rounds)


class MaskedPushSum(PushSum):
    """A mask has a fresh part, which hides the change between steps, and a lasting one, which no average removes."""

    def __init__(self, epoch: int, dictionary: Array, sizes: Array, agents: int, pads: Pads) -> None:
        """`sizes` has, for each tracked entry, about the norm of the pooled sum that it is part of."""
        super().__init__(epoch, dictionary, len(sizes), agents)
        self._pads, self._deviations = pads, _MASK_SIZE * sizes
        self._lasting = pads.normal("lasting", len(sizes))

    def contribute(self, own: Array) -> None:
        fresh = self._pads.normal(f"epoch {self.epoch} step {self.step}", len(own))
        super().contribute(own + self._deviations * (self._lasting + fresh))

    def send(
        self, number: int, shares: Mapping[int, float], width: int, restore: Collection[int]
    ) -> dict[int, AnyShare]:
        """Gives up exactly what each receiver will compute, or the totals' rounding would pile up in the probe."""
        held = np.zeros(width) if self.starved else self.mass[:width].copy()
        for receiver, share in shares.items():
            before = self.sent[receiver][:width] if receiver in self.sent else 0.0
            self.sent[receiver] = before + share * held
            self.mass[:width] -= self.sent[receiver] - before
        return {receiver: Share(self.epoch, number, self.sent[receiver]) for receiver in shares}
