"""From a table that was read to a shard that a job can use, and the checks of several before any agent starts."""

import zlib
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from d4l_net.arrays import Array
from d4l_net.blocks import Matrix, as_type, blocks_of, is_sparse, values_of, without_sparse_gaps
from d4l_net.data.table import Table
from d4l_net.errors import D4LError, ErrorKind
from d4l_net.job import Job
from d4l_net.methods.catalog import precision_of
from d4l_net.shards.columns import majority, misfit
from d4l_net.shards.facts import ShardFacts, class_order
from d4l_net.shards.shard import Shard


def reading_precision(job: Job) -> str:
    """A column far from zero would lose its variation in float32, before its mean could be taken off."""
    return "float64" if job.standardize else precision_of(job)


def facts_of(table: Table, job: Job) -> ShardFacts:
    count, features = table.samples.shape
    classes: tuple[str, ...] = ()
    if job.preview(features).loss.needs_labels:
        if table.labels is None:
            raise D4LError(f"{job.problem} needs a label for each sample; add --labels", ErrorKind.DATA)
        classes = tuple(np.unique(table.labels).tolist())
    if len(classes) > 2:  # checked here, so that a column of identifiers is never sent as class names
        message = f"{job.problem} needs two classes, and the labels have {len(classes)}; check --labels"
        raise D4LError(message, ErrorKind.DATA)
    return ShardFacts(count, features, table.columns or (), classes, table.patch_shape or ())


def make_shard(table: Table, job: Job) -> Shard:
    """The shard may change `table.samples` in place."""
    facts, samples = facts_of(table, job), without_sparse_gaps(as_type(table.samples, reading_precision(job)))
    shard = Shard(samples, facts, precision_of(job), table.labels if facts.classes else None)
    if not shard.statistics.energy < 1e150:
        raise D4LError("the samples are too large to square; scale them down", ErrorKind.DATA)
    return shard


def check_tables(job: Job, tables: Mapping[str, Table]) -> None:
    """Refuse what the coordinator would, once the agents had joined. The keys name the tables in messages."""
    facts = {}
    for name, table in tables.items():
        try:
            facts[name] = facts_of(table, job)
        except D4LError as error:
            raise D4LError(f"{name}: {error}" if len(tables) > 1 else str(error), error.kind) from None
    group = majority(facts)
    reference, others = facts[group[0]], group[0] + (" and the others" if len(group) > 1 else "")
    if job.start_columns:
        reference, others = (
            replace(reference, features=len(job.start_columns), columns=job.start_columns),
            job.start_option,
        )
    for name, own in facts.items():
        if reason := misfit(own, reference, others):
            raise D4LError(f"{name}: {reason}", ErrorKind.MISFIT)
    job.parameters(
        reference.features, 1, 1.0, class_order(name for own in facts.values() for name in own.classes)
    )


def fingerprint(samples: Matrix, labels: Array | None = None, running: int = 0) -> int:
    """The same wherever the samples are kept."""
    running = zlib.crc32(repr(tuple(map(int, samples.shape))).encode(), running)
    for block in blocks_of(samples):
        places = (block.indptr, block.indices) if is_sparse(block) else ()
        for part in (*(place.astype(np.int64) for place in places), values_of(block)):
            running = zlib.crc32(np.ascontiguousarray(part).data, running)
    return running if labels is None else zlib.crc32("\0".join(labels.tolist()).encode(), running)
