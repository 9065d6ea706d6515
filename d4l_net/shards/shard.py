"""One site's samples, from the way they were read to the way they are learned from."""

from collections.abc import Callable, Iterator

import numpy as np

from d4l_net.arrays import Array, cache_blocks
from d4l_net.blocks import Block, Derived, Matrix, is_sparse, runs, store_of, take
from d4l_net.errors import D4LError, ErrorKind
from d4l_net.shards.agreement import Agreement
from d4l_net.shards.columns import column_order
from d4l_net.shards.facts import ShardFacts
from d4l_net.shards.findings import find_faults
from d4l_net.shards.statistics import Statistics, pool


class Shard:
    """It owns `samples`, and may change them in `prepare`. Every pass over them takes one block of rows at a time.

    Sparse samples must have no missing cell; `dense_view` gives a matrix that may.
    """

    def __init__(self, samples: Matrix, facts: ShardFacts, dtype: str, labels: Array | None = None) -> None:
        self.samples, self.facts = samples, facts
        self.labels = labels  # n names
        self._dtype = dtype  # of the prepared samples
        self._surveyed: tuple[bytes, Statistics] | None = None
        self._prepared_for: bytes | None = None
        with np.errstate(over="ignore", invalid="ignore"):
            #: Of the samples as they were read, in this site's own order of columns.
            self.statistics = self.survey(Agreement(facts.features))
            #: What looks wrong in them.
            self.findings = find_faults(samples, self.statistics)

    def survey(self, agreement: Agreement) -> Statistics:
        """The statistics that the samples would have under this agreement."""
        key = self._key(agreement)
        if self._surveyed is None or self._surveyed[0] != key:
            self._require_as_read()
            dtype = self._dtype if agreement.preparation.changes_samples else self.samples.dtype.name
            blocks = self._prepared_blocks(agreement, dtype)
            self._surveyed = key, pool(Statistics.of(block, energy) for _, block, energy in blocks)
        return self._surveyed[1]

    def prepare(self, agreement: Agreement) -> None:
        """Replace `samples` by the prepared ones, in place where their type allows."""
        key = self._key(agreement)
        if self._prepared_for == key:
            return
        self._require_as_read()
        self.survey(agreement)  # R² will need it
        if self.samples.dtype != self._dtype or key != self._key(Agreement(agreement.features)):
            self.samples = self._prepared(agreement)
        self._prepared_for = key

    def _prepared(self, agreement: Agreement) -> Matrix:
        samples, blocks = self.samples, self._prepared_blocks(agreement, self._dtype)
        if isinstance(samples, np.ndarray) and samples.dtype == self._dtype:
            for rows, block, _ in blocks:
                samples[rows] = block
            return samples
        if isinstance(samples, Derived) or (is_sparse(samples) and not agreement.preparation.keeps_zeros):
            change = self._change(agreement, self._dtype)  # dense, they might be far too many to keep
            return Derived(samples, lambda block: change(block)[0], self._dtype)
        return store_of(samples).collect(self.facts.samples, (block for _, block, _ in blocks))

    def _change(self, agreement: Agreement, dtype: str) -> Callable[[Block], tuple[Block, float]]:
        order, preparation = column_order(self.facts.columns, agreement.columns), agreement.preparation
        return lambda block: preparation.apply(block if order is None else block[:, order], dtype)

    def _prepared_blocks(self, agreement: Agreement, dtype: str) -> Iterator[tuple[slice, Block, float]]:
        samples, change = self.samples, self._change(agreement, dtype)
        stays_sparse = is_sparse(samples) and agreement.preparation.keeps_zeros
        for rows in (
            runs(samples) if stays_sparse else cache_blocks(self.facts.samples, (1, 16 * self.facts.features))
        ):
            yield rows, *change(take(samples, rows))

    def _key(self, agreement: Agreement) -> bytes:
        """Equal for agreements that do the same to this shard."""
        preparation = agreement.preparation
        arrays = (column_order(self.facts.columns, agreement.columns), preparation.means, preparation.scales)
        flags = bytes([preparation.center, preparation.normalize, *(part is None for part in arrays)])
        return flags + b"".join(part.tobytes() for part in arrays if part is not None)

    def _require_as_read(self) -> None:
        if self._prepared_for is not None:
            raise D4LError(
                "the job now prepares its samples differently; start this agent again", ErrorKind.STATE
            )
