"""The one order that is out, and the answers to it."""

import math
from collections.abc import Mapping
from typing import TypeVar

from d4l_net.protocol.actions import Action, Send
from d4l_net.protocol.coordinator.membership import Membership, Seat
from d4l_net.protocol.messages import AnyAnswer, AnyOrder, Peer

T = TypeVar("T")


class Roll:
    """No two orders get the same epoch and serial, also across restarts, since an agent answers each only once."""

    def __init__(self, membership: Membership, epoch: int) -> None:
        self.epoch, self.serial = epoch, 0
        self.ordered_at = -math.inf
        self.answers: dict[int, AnyAnswer] = {}
        self._membership = membership
        self._open: dict[int, tuple[AnyOrder, Peer | None]] = {}  # with the process that it was given to

    @property
    def is_complete(self) -> bool:
        return not self._open

    def catch_up(self, epoch: int, serial: int) -> None:
        """An agent has seen this number, which an earlier coordinator may have given after its last checkpoint."""
        self.epoch, self.serial = max((self.epoch, self.serial), (epoch, serial))

    def next_number(self, new_epoch: bool = False) -> tuple[int, int]:
        self.epoch, self.serial = (self.epoch + 1, 1) if new_epoch else (self.epoch, self.serial + 1)
        return self.epoch, self.serial

    def give(self, orders: Mapping[int, AnyOrder], now: float) -> list[Action]:
        """One for each agent. They replace any that are still out."""
        seats = self._membership.seats
        self._open = {agent: (order, seats[agent].peer) for agent, order in orders.items()}
        self.ordered_at, self.answers = now, {}
        return [Send(order, seats[agent].session) for agent, order in orders.items()]

    def owed_by(self, seat: Seat) -> AnyOrder | None:
        order, peer = self._open.get(seat.agent, (None, None))
        return order if peer is seat.peer else None

    def accept(self, seat: Seat, answer: AnyAnswer) -> None:
        del self._open[seat.agent]
        self.answers[seat.agent] = answer

    def answers_as(self, kind: type[T]) -> dict[int, T]:
        """By agent, in the order of their ids, so that sums round alike in every run."""
        return {agent: answer for agent, answer in sorted(self.answers.items()) if isinstance(answer, kind)}
