"""What an agent and the relay say to each other: a kind, the id of the agent at the other end, and a sealed rest."""

import struct
from enum import IntEnum

HEADER = struct.Struct(">BI")


class Kind(IntEnum):
    PING = 0  # tells the relay where an agent is, and is echoed
    REQUEST = 1  # from a receiver to a sender
    DATA = 2  # from a sender to a receiver
    MOVING = 3  # from the relay: a message of that sender is on its way to it
