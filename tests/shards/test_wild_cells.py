"""The search for a wild cell ends early where it can, and must not miss one for that."""

import numpy as np
import pytest

from d4l_net.shards.findings import Fault, find_faults
from d4l_net.shards.statistics import Statistics


@pytest.mark.parametrize(
    "rows", [[], [0], [99_999], range(50_000, 50_200)], ids=["none", "first", "last", "many"]
)
def test_wild_cells_are_found_wherever_they_lie_among_heavy_tails(rows):
    samples = np.random.default_rng(0).laplace(size=(100_000, 32))
    samples[list(rows), 7] = 400
    findings = find_faults(samples, Statistics.of(samples))
    assert [found.column for found in findings if found.fault == Fault.WILD_CELL] == [7] * bool(rows)
