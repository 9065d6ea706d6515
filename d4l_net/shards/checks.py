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

_ENOUGH_CELLS, _FEWEST_CELLS = 8, 3  # for a deviation to say much, and to say anything
_SCALE_GAP = 6.0  # millimetres for centimetres is 10; sound classes reach about 4
_LEVEL_GAP = 15.0  # in deviations within the sites; sound classes reach about 6
_SURE_GAP = 200.0  # of either kind, where the evidence is thin; grams for kilograms is 1,000
_CHANCE_SHARE = 0.01  # of a wide table's columns, such as genes, may differ that much in sound sites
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
        doubts += _odd_columns(sites, agreement)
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


@dataclass(frozen=True)
class _Oddity:
    """Of one site in one column."""

    column: int
    factor: float | None  # of its scale against the others'; None for another level
    is_sure: bool


def _odd_columns(sites: Sequence[SiteProfile], agreement: Agreement) -> Iterator[Doubt]:
    if len(sites) < 2:
        return
    for row, oddities in sorted(_oddities(sites).items()):
        if len(oddities) < _CHANCE_SHARE * agreement.features:
            oddities = [oddity for oddity in oddities if oddity.is_sure]
        # Of two sites, either may be the one that is wrong.
        others = f"agent {sites[1 - row].name}" if len(sites) == 2 else "the other sites"
        for direction, power in (("larger", 1), ("smaller", -1)):
            factors = {
                odd.column: odd.factor**power for odd in oddities if odd.factor and odd.factor**power > 1
            }
            if factors:
                factor = float(f"{np.median(list(factors.values())):.2g}")
                yield _about(
                    sites[row],
                    f"has values about {factor:,.0f} times {direction} than {others} in "
                    f"{_named(list(factors), agreement)}; check the units, and convert them to the same",
                )
        if columns := [oddity.column for oddity in oddities if not oddity.factor]:
            yield _about(
                sites[row],
                f"has values at quite another level than {others} in {_named(columns, agreement)}; "
                "check the units and the zero point, or leave it out with --ignore-column",
            )


def _oddities(sites: Sequence[SiteProfile]) -> dict[int, list[_Oddity]]:
    """By the site's position in `sites`."""
    means, deviations, counts, nonzeros = (  # sites x M each
        np.array([getattr(site.statistics, name) for site in sites])
        for name in ("means", "deviations", "counts", "nonzeros")
    )
    usable = (nonzeros >= _FEWEST_CELLS) & (deviations > 0)
    for row, site in enumerate(sites):
        usable[row, site.findings.get(Fault.WILD_CELL, [])] = False
    # A column that is mostly zero, such as a rare word or a pixel at the edge, may differ by a large factor.
    solid = usable & (counts >= _ENOUGH_CELLS) & (nonzeros > counts / 2)
    # How often a cell is zero has nothing to do with units.
    thinning = np.sqrt(np.maximum(nonzeros, 1) / np.maximum(counts, 1))
    sizes, spreads = np.hypot(means, deviations) / thinning, deviations / thinning
    found: dict[int, dict[int, _Oddity]] = defaultdict(dict)
    for chosen, scale_gap, level_gap in ((solid, _SCALE_GAP, _LEVEL_GAP), (usable, _SURE_GAP, _SURE_GAP)):
        for column in _worth_a_look(means, spreads, chosen, scale_gap, level_gap):
            rows = np.flatnonzero(chosen[:, column])
            odd, factor = _off_scale(sizes[rows, column], spreads[rows, column], scale_gap)
            if factor is None:
                odd, gap = _minority(means[rows, column])
                odd &= gap > level_gap * spreads[rows, column].max()
            for row in rows[odd].tolist():
                earlier = found[row].get(column)
                factor = earlier.factor if earlier else factor
                found[row][column] = _Oddity(column, factor, is_sure=chosen is usable)
    return {row: [by_column[column] for column in sorted(by_column)] for row, by_column in found.items()}


def _off_scale(sizes: Array, spreads: Array, least: float) -> tuple[Array, float | None]:
    """A mask of the sites that stand apart, and their factor if their spread is off in the same way."""
    odd, gap = _minority(np.log(sizes))
    factor, spread = (float(np.median(part[odd]) / np.median(part[~odd])) for part in (sizes, spreads))
    agree = min(gap, abs(np.log(spread))) > np.log(least) and (factor > 1) == (spread > 1)
    return odd, factor if agree else None


def _worth_a_look(
    means: Array, spreads: Array, usable: Array, scale_gap: float, level_gap: float
) -> list[int]:
    """The columns in which the extremes over the sites leave room for a gap."""

    def extremes(values: Array) -> tuple[Array, Array]:
        return np.where(usable, values, np.inf).min(axis=0), np.where(usable, values, -np.inf).max(axis=0)

    (lowest, highest), (narrowest, widest) = extremes(means), extremes(spreads)
    apart = (widest > scale_gap * narrowest) | (highest - lowest > level_gap * widest)
    return [int(column) for column in np.flatnonzero(apart & (usable.sum(axis=0) > 1))]


def _minority(values: Array) -> tuple[Array, float]:
    """Cut the values at their widest gap. Returns a mask of the smaller side, the upper one on a tie, and the gap."""
    ordered = np.sort(values)
    cut = int(np.diff(ordered).argmax())
    above = values > ordered[cut] if ordered[cut] < ordered[cut + 1] else np.arange(len(values)) == 0
    return above if 2 * above.sum() <= len(values) else ~above, float(ordered[cut + 1] - ordered[cut])
