"""A site's vault on disk: ledger.json for all of its jobs, and the noisy sums of the job in hand."""

import os
import shutil
from pathlib import Path

from d4l_net.arrays import Array
from d4l_net.errors import D4LError, ErrorKind
from d4l_net.privacy.vault import Vault
from d4l_net.store.archive import read_archive, write_archive
from d4l_net.store.files import make_folder
from d4l_net.store.ledger import LEDGER, RELEASE, Ledger, StoredRelease

#: Under a --state that agents share: a folder for each shard, named after its file.
LEDGERS = "ledgers"


class DiskVault(Vault):
    """Sums are stored, then charged, and only then sent. Each write is durable."""

    def __init__(self, site_folder: Path, job_folder: Path, job_id: str) -> None:
        super().__init__(os.urandom)
        self.ledger_path, self._job_id = site_folder / "ledger.json", job_id
        self._folder = _releases_in(job_folder) / job_id
        remedy = "restore it from a backup: without it, nobody knows what this site has spent"
        found = self.ledger_path.exists()
        self._jobs = LEDGER.read_json(self.ledger_path, Ledger, remedy).jobs if found else {}
        self.charges = {int(step): cost for step, cost in self._jobs.pop(job_id, {}).items()}
        self.spent_elsewhere = sum(sum(charges.values()) for charges in self._jobs.values())

    def recall(self, step: int) -> Array | None:
        path = self._path(step)
        if path.exists():
            return read_archive(path, RELEASE, StoredRelease).sums
        if step in self.charges:
            raise D4LError(
                f"{path} is gone, and taking step {step} anew would spend privacy twice; "
                "restore that file, or have this site evicted from the job",
                ErrorKind.DAMAGED,
            )
        return None

    def _keep(self, step: int, sums: Array) -> None:
        make_folder(self._folder)
        write_archive(self._path(step), RELEASE, StoredRelease(self._job_id, sums))

    def _charge(self, step: int, cost: float) -> None:
        own = {str(number): paid for number, paid in (self.charges | {step: cost}).items()}
        make_folder(self.ledger_path.parent)
        LEDGER.write_json(self.ledger_path, Ledger(self._jobs | {self._job_id: own}), indent=1)
        super()._charge(step, cost)

    def _path(self, step: int) -> Path:
        return self._folder / f"step-{step}.npz"


def discard_releases(job_folder: Path) -> None:
    """Once the job's results are written, no step is taken again. The ledger stays."""
    shutil.rmtree(_releases_in(job_folder), ignore_errors=True)


def _releases_in(job_folder: Path) -> Path:
    return job_folder / "releases"
