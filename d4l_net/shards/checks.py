"""Warnings before learning, from the sites' column statistics.

Sites may differ a good deal and still be sound, as when each holds another class. So these look for the marks that
a mistake leaves, such as a mean and a deviation that are both off by one factor.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from d4l_net.arrays import Array
from d4l_net.shards.agreement import Agreement
from d4l_net.shards.columns import name_columns
from d4l_net.shards.doubts import Doubt, DoubtKind
from d4l_net.shards.findings import Fault, Finding
from d4l_net.shards.statistics import Statistics

_FEWEST_CELLS = 8  # under which a deviation says too little
_SCALE_GAP = 6.0  # millimetres for centimetres is 10; sound classes reach about 4
_LEVEL_GAP = 15.0  # in deviations within the sites; sound classes reach about 6
_MOST_VARIANCE, _MOST_ENERGY = 0.95, 0.9999  # as one column's share


@dataclass(frozen=True, eq=False)
class SiteProfile:
    agent: int
    name: str
    statistics: Statistics  # of the samples as read, in the agreed order of columns
    findings: dict[Fault, list[int]]  # columns, in the agreed order


def by_fault(findings: Sequence[Finding], order: Array | None) -> dict[Fault, list[int]]:
    """`order` is the site's `column_order`."""
    found = defaultdict(list)
    for finding in findings:
        found[finding.fault].append(finding.column if order is None else order.tolist().index(finding.column))
    return dict(found)


def doubts_about_sites(sites: Sequence[SiteProfile], agreement: Agreement, nonnegative: bool) -> list[Doubt]:
    doubts = [doubt for site in sites for doubt in doubts_about_cells(site, agreement, nonnegative)]
    doubts += _copies(sites)
    if not agreement.patch_shape:  # one part of a picture may well be flat or dark
        doubts += _odd_columns(
            [site for site in sites if site.statistics.counts.max() >= _FEWEST_CELLS], agreement
        )
    return doubts


def doubts_about_cells(site: SiteProfile, agreement: Agreement, nonnegative: bool) -> Iterator[Doubt]:
    if wild := site.findings.get(Fault.WILD_CELL):
        yield _about(
            site,
            f"has a wild cell in {_named(wild, agreement)}, far beyond all the others; correct it, "
            "or declare a code for missing values with --missing",
        )
    if nonnegative and (negative := site.findings.get(Fault.NEGATIVE)):
        yield _about(
            site,
            f"has negative values in {_named(negative, agreement)}, which non-negative atoms and codes cannot fit; "
            "shift them, use --ignore-column, or choose --problem elastic-net",
        )


def doubts_about_columns(
    prepared: Statistics, agreement: Agreement, sites: Sequence[SiteProfile]
) -> list[Doubt]:
    """Whether one column of the pooled, prepared samples would take up all the atoms."""
    variances = prepared.counts * prepared.deviations**2
    if len(variances) < 2 or not variances.any():
        return []
    wild = {column for site in sites for column in site.findings.get(Fault.WILD_CELL, ())}
    for measure, parts, most in (
        ("variance", variances, _MOST_VARIANCE),
        ("energy", variances + prepared.counts * prepared.means**2, _MOST_ENERGY),
    ):
        column = int(parts.argmax())
        if parts[column] >= most * parts.sum() and column not in wild:
            share = min(99.9, 100 * parts[column] / parts.sum())
            text = (
                f"{_named([column], agreement)} holds {share:.1f}% of the {measure} over all sites, so the atoms will "
                "describe little else; if it is a time stamp or a record number, leave it out with --ignore-column, "
                "and if the columns have unlike units, add --standardize"
            )
            return [Doubt(DoubtKind.DATA, text)]
    return []


def _about(site: SiteProfile, text: str) -> Doubt:
    return Doubt(DoubtKind.DATA, f"agent {site.name} {text}", site.agent)


def _named(columns: Sequence[int], agreement: Agreement) -> str:
    return name_columns([agreement.column_name(column) for column in columns])


def _copies(sites: Sequence[SiteProfile]) -> Iterator[Doubt]:
    """Equal statistics find the same rows in any order, and need no fingerprint of them."""
    varied = sorted(
        (site for site in sites if site.statistics.variation), key=lambda site: site.statistics.energy
    )
    for pair in pairwise(varied):
        first, second = sorted(pair, key=lambda site: site.agent)
        one, other = first.statistics, second.statistics
        if (
            np.array_equal(one.counts, other.counts)
            and np.allclose(one.squares, other.squares, rtol=1e-6, atol=0)
            and (np.abs(one.means - other.means) <= 1e-6 * (one.deviations + np.abs(one.means))).all()
            # Sites that each standardised their own table have equal means and deviations too.
            and np.ptp(one.deviations[one.deviations > 0]) > 1e-5 * one.deviations.max()
        ):
            yield _about(
                second,
                f"seems to hold the same samples as agent {first.name}, so they count twice; check each one's --data",
            )


def _odd_columns(sites: Sequence[SiteProfile], agreement: Agreement) -> Iterator[Doubt]:
    if len(sites) < 2:
        return
    means = np.array([site.statistics.means for site in sites])  # sites x M
    deviations = np.array([site.statistics.deviations for site in sites])
    counts = np.array([site.statistics.counts for site in sites])
    # A column that is mostly zero, such as a rare word or a pixel at the edge, may differ by any factor.
    usable = (counts >= _FEWEST_CELLS) & (deviations > 0)
    usable &= np.array([site.statistics.nonzeros for site in sites]) > counts / 2
    for row, site in enumerate(sites):
        usable[row, site.findings.get(Fault.WILD_CELL, [])] = False
    scaled: dict[int, dict[int, float]] = defaultdict(dict)  # by row and column, the factor
    shifted: dict[int, list[int]] = defaultdict(list)
    for column in _worth_a_look(means, deviations, usable):
        rows = np.flatnonzero(usable[:, column])
        mean, deviation = means[rows, column], deviations[rows, column]
        sizes = np.log(np.hypot(mean, deviation))
        odd, gap = _minority(sizes)
        factor = np.exp(np.median(sizes[odd]) - np.median(sizes[~odd]))
        spread = np.median(deviation[odd]) / np.median(deviation[~odd])
        if (
            gap > np.log(_SCALE_GAP)
            and abs(np.log(spread)) > np.log(_SCALE_GAP)
            and (factor > 1) == (spread > 1)
        ):
            for row in rows[odd].tolist():
                scaled[row][column] = float(factor)
            continue
        odd, gap = _minority(mean)
        if gap > _LEVEL_GAP * deviation.max():
            for row in rows[odd].tolist():
                shifted[row].append(column)
    for row, factors in sorted(scaled.items()):
        factor = float(np.median(list(factors.values())))
        size = f"{max(factor, 1 / factor):,.0f} times {'larger' if factor > 1 else 'smaller'}"
        yield _about(
            sites[row],
            f"has values about {size} than the other sites' in {_named(list(factors), agreement)}; "
            "check the units, and convert them at that site",
        )
    for row, columns in sorted(shifted.items()):
        yield _about(
            sites[row],
            f"has values at quite another level than the other sites' in {_named(columns, agreement)}; "
            "check the units and the zero point, or leave it out with --ignore-column",
        )


def _worth_a_look(means: Array, deviations: Array, usable: Array) -> list[int]:
    """The columns in which the extremes over the sites leave room for a gap."""

    def extremes(values: Array) -> tuple[Array, Array]:
        return np.where(usable, values, np.inf).min(axis=0), np.where(usable, values, -np.inf).max(axis=0)

    (lowest, highest), (narrowest, widest) = extremes(means), extremes(deviations)
    apart = (widest > _SCALE_GAP * narrowest) | (highest - lowest > _LEVEL_GAP * widest)
    return [int(column) for column in np.flatnonzero(apart & (usable.sum(axis=0) > 1))]


def _minority(values: Array) -> tuple[Array, float]:
    """Cut the values at their widest gap. Returns a mask of the smaller side, the upper one on a tie, and the gap."""
    ordered = np.sort(values)
    cut = int(np.diff(ordered).argmax())
    above = values > ordered[cut] if ordered[cut] < ordered[cut + 1] else np.arange(len(values)) == 0
    return above if 2 * above.sum() <= len(values) else ~above, float(ordered[cut + 1] - ordered[cut])
