"""Whether samples are read into memory or kept on disk, from what is to be done with them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from d4l_net.blocks import IN_MEMORY, Store
from d4l_net.data import memory
from d4l_net.data.disk import Disk
from d4l_net.errors import D4LError, ErrorKind

#: For the blocks that a pass has in hand, and their temporaries.
BLOCKS_IN_HAND = 48_000_000
SYSTEMS_SHARE = 0.8  # of what the system has free, which others will want too
_STREAMED_FROM = 32_000_000


@dataclass(frozen=True)
class Needs:
    """What a task takes, in bytes, apart from its samples."""

    always: int = BLOCKS_IN_HAND  # of memory, wherever the samples are
    in_memory: int = 0  # more memory, if they are there
    on_disk: int = 0  # of disk, if they are there


@dataclass(frozen=True)
class Room:
    """Leave to keep samples on disk, in nameless files on the file system of `folder`."""

    folder: Path
    #: From the number of samples, their width and their bytes.
    needs: Callable[[int, int, int], Needs] = lambda count, width, size: Needs()
    #: Whether the task passes over them once, so that nothing is gained by holding them.
    streams: bool = False

    def store_for(self, name: str, count: int, width: int, size: int, copied: int | None = None) -> Store:
        """For samples of `size` bytes. `copied`: the bytes that keeping them on disk writes, if not as many."""
        needs = self.needs(count, width, size)
        if self._fits(size + needs.in_memory, needs.always):
            return IN_MEMORY
        self.require(name, count, width, size)
        return self._disk(name, (size if copied is None else copied) + needs.on_disk)

    def store_for_draft(self, name: str, size: int, on_disk: int) -> Store:
        """For what reading makes on the way: `size` bytes in memory, with room to spare, or so many on disk."""
        return IN_MEMORY if self._fits(size, 2 * size + BLOCKS_IN_HAND) else self._disk(name, on_disk)

    def require(self, name: str, count: int, width: int, size: int, more: int = 0) -> None:
        """Refuse what would not fit even by blocks, with so many `more` bytes of memory."""
        what = f"{name}: even by blocks on disk, {count:,} samples of {width:,} features"
        remedy = "use fewer atoms, samples or features" + ", or leave the ids out with --ignore-column" * (
            more > 12 * count
        )
        memory.require_memory(self.needs(count, width, size).always + more, what, remedy)

    def _fits(self, size: int, beside: int) -> bool:
        if self.streams and _STREAMED_FROM < size < Disk(self.folder).free() / 4:
            return False
        available = memory.available_memory()
        share = SYSTEMS_SHARE if memory.memory_limit() is None else 1.0
        return available is None or size + beside <= share * available

    def _disk(self, name: str, needed: int) -> Disk:
        disk = Disk(self.folder)
        if needed > (free := disk.free()):
            raise D4LError(
                f"{name}: working by blocks would need {memory.size_text(needed)} of disk in {self.folder}, and "
                f"{memory.size_text(free)} is free; free some, or choose a folder on another disk",
                ErrorKind.DISK,
            )
        return disk
