"""What the direct route and the relayed one have in common.

On either, the receiver subscribes. The sender answers with a greeting, which proves the route, and then with the
shares that the receiver may have missed. Only after those does it publish there, so no marker overtakes a share.
"""

from typing import Protocol

from d4l_net.protocol.codec import BadMessage, decode
from d4l_net.protocol.messages import Message


class Listener(Protocol):
    """The agent, as a route sees it."""

    def on_message(self, sender: int, message: Message | None) -> None:
        """None for a message that cannot be decoded."""

    def on_bytes(self, sender: int) -> None:
        """A message of that sender may be on its way."""

    def on_subscribed(self, receiver: int) -> list[Message]:
        """Returns what must be sent to it again."""


def decoded(payload: memoryview) -> Message | None:
    try:
        return decode(payload)
    except BadMessage:
        return None
