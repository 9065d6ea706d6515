"""What a site says about the shape of its shard."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from d4l_net.arrays import Count


@dataclass(frozen=True)
class ShardFacts:
    samples: Count
    features: Count
    columns: tuple[str, ...] = ()  # empty if they have no names
    classes: tuple[str, ...] = ()  # the labels that occur, for a problem that needs labels
    patch_shape: tuple[Count, ...] = ()


def class_order(names: Iterable[str]) -> tuple[str, ...]:
    """Numbers in numeric order, so that −1 and +1 keep their meaning; other names alphabetically."""

    def key(name: str) -> tuple[float, str]:
        try:
            return float(name) if math.isfinite(float(name)) else math.inf, name
        except ValueError:
            return math.inf, name

    return tuple(sorted(set(names), key=key))
