"""Rounding must not cost a table its model, however that table is scaled."""

import numpy as np
import pytest

from tests.support import planted, simulate

SAMPLES = planted(400, features=96, atoms=24)[0]  # wide enough for shares of the fewest bits
WILD = np.r_[np.full(3, 1e3), np.ones(93)]


def both(samples, **options):
    parts = np.array_split(samples, 4)
    return (simulate(parts, wire=wire, **options).journal for wire in ("exact", "coded"))


def unexplained(journal, samples):
    """For each column."""
    fit = journal.model.encode(samples) @ journal.model.components
    return np.square(samples - fit).mean(axis=0) / samples.var(axis=0)


@pytest.mark.parametrize(
    ("samples", "atoms", "saving"),
    [(SAMPLES, 24, 8), (SAMPLES + 3, 24, 2.5), (SAMPLES * WILD, 24, 2.5), (SAMPLES[:, :8] + 3, 4, 1.5)],
    ids=["plain", "far from zero", "wild columns", "small"],
)
def test_coded_shares_fit_as_well_as_exact_ones(samples, atoms, saving):
    exact, coded = both(samples, atoms=atoms, steps=25)
    assert coded.summary["r2"] > exact.summary["r2"] - 0.01
    assert np.median(unexplained(coded, samples)) < 1.15 * np.median(unexplained(exact, samples))
    assert coded.summary["bytes_sent"] < exact.summary["bytes_sent"] / saving


def test_a_column_in_small_units_is_not_taken_for_noise():
    samples = np.abs(SAMPLES[:, :8]) * np.r_[1e-6, np.ones(7)]
    exact, coded = (run.model.components[:, 0] for run in both(samples, problem="nnsc", atoms=4, steps=25))
    assert coded.sum() == pytest.approx(exact.sum(), rel=0.2)
