"""Matching columns by name: between sites, and between a model and new data."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

from d4l_net.arrays import Array
from d4l_net.shards.facts import ShardFacts

Site = TypeVar("Site")
_MOST_NAMED = 5


def column_order(own: Sequence[str], wanted: Sequence[str]) -> Array | None:
    """Where each wanted column is among `own`; None if nothing moves. A repeated name keeps its order."""
    if not own or not wanted or tuple(own) == tuple(wanted):
        return None
    order = np.empty(len(wanted), np.int64)
    order[sorted(range(len(wanted)), key=wanted.__getitem__)] = sorted(range(len(own)), key=own.__getitem__)
    return order


def misfit(shard: ShardFacts, reference: ShardFacts, other: str) -> str | None:
    """Why this shard does not go with `reference`, which belongs to `other`. Unnamed columns match by position."""
    if shard.columns and reference.columns:
        mine, theirs = Counter(shard.columns), Counter(reference.columns)
        differences = [
            f"{verb} {name_columns(list(names.elements()))}"
            for verb, names in (("lacks", theirs - mine), ("has the extra", mine - theirs))
            if names
        ]
        if differences:
            return (
                f"compared with {other}, it {' and '.join(differences)}; "
                "use the same columns: rename one, or leave it out with --ignore-column"
            )
    if shard.features != reference.features:
        return (
            f"its samples have {shard.features} features, but those of {other} have {reference.features}; "
            "use the same columns, and check --transpose"
        )
    return None


def name_columns(names: Sequence[str]) -> str:
    shown = ", ".join(f"'{name[:60]}'" for name in names[:_MOST_NAMED])
    rest = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return f"column{'s' if len(names) > 1 else ''} {shown}{rest}"


def majority(shards: Mapping[Site, ShardFacts]) -> list[Site]:
    """The largest group of sites whose shards go together, led by the one whose column order most of them have.

    Ties go to the site that comes first in `shards`.
    """
    leaders: dict[tuple[int, tuple[str, ...]], Site] = {}
    orders = Counter((facts.features, facts.columns) for facts in shards.values())
    for site, facts in shards.items():
        leaders.setdefault((facts.features, facts.columns), site)
    named_widths = {width for width, columns in leaders if columns}
    groups = {
        key: [site for site, facts in shards.items() if misfit(facts, shards[leader], "") is None]
        for key, leader in leaders.items()
        if key[1] or key[0] not in named_widths  # a shard without names would unite sites that disagree
    }
    best = max(groups, key=lambda key: (len(groups[key]), orders[key]))
    return sorted(groups[best], key=lambda site: site != leaders[best])
