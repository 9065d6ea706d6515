"""What all sites do alike, so that their samples mean the same. It is fixed before the first epoch."""

from dataclasses import dataclass, field

from d4l_net.arrays import Count
from d4l_net.shards.facts import ShardFacts
from d4l_net.shards.preparation import Preparation


@dataclass(frozen=True, eq=False)
class Agreement:
    features: Count
    columns: tuple[str, ...] = ()  # in the order of the atoms' entries
    patch_shape: tuple[Count, ...] = ()
    preparation: Preparation = field(default_factory=Preparation)

    @property
    def reference(self) -> ShardFacts:
        """What a shard must look like to join."""
        return ShardFacts(0, self.features, self.columns, patch_shape=self.patch_shape)

    def column_name(self, index: int) -> str:
        """As --ignore-column takes it."""
        return self.columns[index] if self.columns else str(index + 1)
