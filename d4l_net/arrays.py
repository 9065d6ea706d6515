"""Types shared by every room. The bounds on numbers are checked wherever a message or a file is decoded."""

import math
import sys
from typing import Annotated, Any

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

Array = NDArray[Any]
Count = Annotated[int, Meta(ge=0, le=2**62)]
Finite = Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)]


def all_finite(array: Array) -> bool:
    """True when no entry is NaN, infinite, or so large that its square overflows. One pass, no temporary."""
    return math.isfinite(np.vdot(array, array))


def checked_array(annotation: Any, value: Any) -> Array:
    """msgspec's hook for a field that is annotated as an `Array`."""
    if type(value) is not np.ndarray or value.dtype.kind not in "fi":
        raise ValueError("expected an array of numbers")
    if value.dtype.kind == "f" and not all_finite(value):
        raise ValueError("expected finite numbers")
    return value


def cache_blocks(samples: int, shape: tuple[int, ...]) -> list[slice]:
    """Runs of samples whose codes stay in cache, and whose temporaries stay small, for a K x W dictionary."""
    atoms, width = shape
    entries = 1 << 16
    size = max(32, min(max(256, entries // atoms), 16 * entries // width))
    return [slice(start, min(start + size, samples)) for start in range(0, samples, size)]
