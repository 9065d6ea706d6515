"""One site's samples, from the way they were read to the way they are learned from."""

from collections.abc import Iterator

import numpy as np

from d4l_net.arrays import Array, cache_blocks
from d4l_net.errors import D4LError, ErrorKind
from d4l_net.shards.agreement import Agreement
from d4l_net.shards.columns import column_order
from d4l_net.shards.facts import ShardFacts
from d4l_net.shards.findings import find_faults
from d4l_net.shards.statistics import Statistics, pool


class Shard:
    """It owns `samples`, and may change them in `prepare`. Every pass over them takes one block of rows at a time."""

    def __init__(self, samples: Array, facts: ShardFacts, dtype: str, labels: Array | None = None) -> None:
        self.samples, self.facts = samples, facts
        self.labels = labels  # n names
        self._dtype = dtype  # of the prepared samples
        self._surveyed: tuple[bytes, Statistics] | None = None
        self._prepared_for: bytes | None = None
        with np.errstate(over="ignore", invalid="ignore"):
            #: Of the samples as they were read, in this site's own order of columns.
            self.statistics = self.survey(Agreement(facts.features))
            #: What looks wrong in them.
            self.findings = find_faults(samples, self._runs, self.statistics)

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
        same_type = self.samples.dtype == self._dtype
        if not same_type or key != self._key(Agreement(agreement.features)):
            prepared = self.samples if same_type else np.empty(self.samples.shape, self._dtype)
            for rows, block, _ in self._prepared_blocks(agreement, self._dtype):
                prepared[rows] = block
            self.samples = prepared
        self._prepared_for = key

    @property
    def _runs(self) -> list[slice]:
        return cache_blocks(self.facts.samples, (1, 16 * self.facts.features))

    def _prepared_blocks(self, agreement: Agreement, dtype: str) -> Iterator[tuple[slice, Array, float]]:
        order = column_order(self.facts.columns, agreement.columns)
        for rows in self._runs:
            block = self.samples[rows] if order is None else self.samples[rows][:, order]
            yield rows, *agreement.preparation.apply(block, dtype)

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
