"""An agent's --state directory: its lease, its record, and a folder for each job's checkpoints and results."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from msgspec import structs

from d4l_net.errors import D4LError, ErrorKind
from d4l_net.store.agent_state import LEASE, open_lease
from d4l_net.store.audit import audit, read_audit
from d4l_net.store.files import make_folder, owning, replacing
from d4l_net.store.keys import is_job_id

_MOST_TOLD = 8  # jobs that a Hello names


class StateDirectory:
    """It is one job's folder itself. With `stay`, each job has its own, under `jobs/`."""

    def __init__(self, root: Path, lease_path: Path | None, stay: bool) -> None:
        self.root, self.stay = root, stay
        self._lease_path = lease_path or root / "lease.json"
        self._locks = ExitStack()
        self._held: set[Path] = set()
        self.hold(self._lease_path.parent)
        self.lease = open_lease(self._lease_path)
        # With a lease kept elsewhere, the directory may be shared with other agents.
        self._record_in = root if self._lease_path.parent == root else None

    def close(self) -> None:
        self._locks.close()

    def hold(self, folder: Path) -> None:
        """Keep other processes out of it, until this one ends."""
        if folder not in self._held:
            self._locks.enter_context(owning(folder, "--state"))
            self._held.add(folder)

    def change_lease(self, **changes: object) -> None:
        lease = structs.replace(self.lease, **changes)
        if lease != self.lease:
            LEASE.write_json(self._lease_path, lease)
            self.lease = lease

    def claim(self, job_id: str, shard: int | None) -> Path:
        """The folder for that job. `shard` is the agent's id, where several agents share the directory."""
        if not is_job_id(job_id):
            raise D4LError("the coordinator gave a malformed job id; install the same release everywhere")
        folder = self.root / "jobs" / job_id if self.stay and job_in(self.root) != job_id else self.root
        if shard is not None:
            folder /= str(shard)
        self.hold(folder)
        self._record_in = self._record_in or folder
        return folder

    def folder_of(self, job_id: str) -> Path | None:
        return jobs_in(self.root, self.stay).get(job_id)

    def jobs(self, finished: bool) -> tuple[str, ...]:
        """The newest jobs that this site joined, and whose results it holds or lacks."""
        folders = jobs_in(self.root, self.stay)
        found = [job for job, folder in folders.items() if (folder / "model.npz").exists() == finished]
        return tuple(found[-_MOST_TOLD:])

    def record(self, event: str, **details: Any) -> None:
        """In audit.jsonl. It is on the disk before this returns."""
        folder = self._record_in or self._lease_path.parent
        make_folder(folder)
        audit(folder, event, **details)

    def is_news(self, event: str, text: str) -> bool:
        """Records it, unless the record has it already."""
        lines = read_audit(self._record_in or self._lease_path.parent)
        news = not any(line.get("event") == event and line.get("text") == text for line in lines)
        if news:
            self.record(event, text=text)
        return news


def jobs_in(root: Path, stay: bool) -> dict[str, Path]:
    """The folder of each job that was joined, oldest first."""
    marks = [*root.glob("job-id"), *(root.glob("jobs/*/**/job-id") if stay else ())]
    marks.sort(key=lambda mark: mark.stat().st_mtime_ns)
    return {job_in(mark.parent): mark.parent for mark in marks}


def job_in(folder: Path) -> str:
    mark = folder / "job-id"
    return mark.read_text("ascii", "replace").strip() if mark.exists() else ""


def mark_job(folder: Path, job_id: str) -> bool:
    """False if the folder was that job's already."""
    if is_new := job_in(folder) != job_id:
        if any((folder / name).exists() for name in ("model.npz", "codes.npy")):
            message = (
                f"{folder} holds the results of another job; use a new --state for this one, or add --stay"
            )
            raise D4LError(message, ErrorKind.STATE)
        with replacing(folder / "job-id") as stream:
            stream.write(job_id.encode() + b"\n")
    return is_new


def unmark_job(folder: Path) -> None:
    """A job that the site took no part in leaves no folder, and no model is awaited from it."""
    with suppress(OSError):
        (folder / "job-id").unlink()
        (folder / ".lock").unlink()
        folder.rmdir()
