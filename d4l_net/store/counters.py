"""The highest value that each Prometheus counter has shown, so that none falls when the coordinator restarts."""

from msgspec import Struct

from d4l_net.store.versions import Format

COUNTERS = Format("list of counters")


class Counters(Struct):
    shown: dict[str, int]
