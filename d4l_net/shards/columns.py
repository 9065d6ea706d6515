"""Matching columns by name: between sites, and between a model and new data."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from d4l_net.arrays import Array
from d4l_net.errors import D4LError, ErrorKind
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


def in_named_order(samples: Any, wanted: Sequence[str]) -> Any:
    """The wanted columns of a DataFrame, in that order. Samples without names stay as they are."""
    if not hasattr(samples, "columns"):
        return samples
    labels = list(getattr(samples, "column_names", samples.columns))  # Arrow's `columns` are the data
    own = [str(label) for label in labels]
    lacking = list((Counter(wanted) - Counter(own)).elements())
    if not wanted or (lacking and not any(isinstance(label, str) for label in labels)):
        return _as_array(samples)
    if len(lacking) == len(wanted) == len(own):
        warnings.warn("no column has one of the model's names, so they are taken by position", stacklevel=4)
        return _as_array(samples)
    if lacking:
        raise D4LError(f"the samples lack the model's {name_columns(lacking)}", ErrorKind.MISFIT)
    needed = set(wanted)
    kept = [position for position, name in enumerate(own) if name in needed]
    if len(kept) > len(wanted):
        raise D4LError("the samples repeat a column of the model's; give each once", ErrorKind.MISFIT)
    order = column_order([own[position] for position in kept], wanted)
    chosen = kept if order is None else [kept[position] for position in order]
    if hasattr(samples, "iloc"):
        return _as_array(samples.iloc[:, chosen])
    return _as_array(samples.select([labels[position] for position in chosen]))


def _as_array(frame: Any) -> Array:
    """Columns of unlike types, such as flags beside counts, would otherwise come out as objects."""
    cells = np.asarray(frame)
    if cells.dtype == object and hasattr(frame, "iloc"):
        with suppress(TypeError, ValueError):
            return np.asarray(frame.to_numpy(np.float64, na_value=np.nan))
    return cells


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
