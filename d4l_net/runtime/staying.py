"""`d4l-agent start --stay`: one child process for each job.

So a job that fails, or is killed for its memory, ends only its child, and the next starts with nothing left over.
"""

import logging
import os
import signal
import threading
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

from d4l_net.errors import FAILURES, D4LError, ErrorKind
from d4l_net.runtime.children import Child, Failure
from d4l_net.runtime.state_directory import jobs_in
from d4l_net.store.audit import audit

_LONGEST_PAUSE = 300.0  # before the same job is tried again
_LONGEST_SLEEP = 10.0  # before a child that never reached a job is followed by another
_SETTLED_AFTER = 1.0  # seconds without a change, after which a file is taken to be whole
_FINAL = (ErrorKind.POLICY, ErrorKind.EVICTED)  # trying again helps only once a person has changed something
log = logging.getLogger(__name__)


class Stay:
    def __init__(self, flags: Sequence[str], state: Path, health_file: Path | None) -> None:
        self._flags, self._state, self._health_file = flags, state, health_file
        self._interrupted = threading.Event()
        self._child: Child | None = None

    def interrupt(self) -> None:
        """Safe to call from a signal handler."""
        self._interrupted.set()
        if self._child:
            self._child.ask_to_leave()

    def run(self) -> None:
        """Until it is interrupted, or the site is revoked."""
        avoid: list[str] = []
        setbacks, last = 0, None
        while not self._interrupted.is_set():
            began = time.monotonic()
            failure = self._serve(avoid)
            if self._interrupted.is_set():
                return
            if failure is None or failure.error.kind == ErrorKind.SUPERSEDED:
                avoid, setbacks, last = [], 0, None
                log.info("staying for the next job")
                continue
            kind, account = failure.error.kind, (failure.job_id, str(failure.error))
            if kind == ErrorKind.REVOKED:
                raise failure.error
            repeated = last == account and time.monotonic() - began < 2 * _LONGEST_PAUSE
            setbacks, last = setbacks + 1 if repeated else 0, account
            if not repeated:
                log.warning("%s", failure.error)
                log.info("staying: this job is tried again later, and the next one at once")
            pause = _LONGEST_PAUSE if kind in _FINAL else min(_LONGEST_PAUSE, 2.0 ** min(setbacks, 9))
            if failure.job_id:
                avoid = [f"--avoid={failure.job_id}", f"--avoid-for={pause}", f"--avoid-after={kind}"]
                continue
            if kind != ErrorKind.EVICTED:  # which is said before the job's id is
                avoid = []
            if self._health_file:
                self._health_file.touch()
            self._interrupted.wait(min(pause / 2, _LONGEST_SLEEP))

    def _serve(self, more_flags: list[str]) -> Failure | None:
        with closing(Child([*self._flags, *more_flags], os.environ, log=None)) as child:
            self._child = child
            if self._interrupted.is_set():  # it came while the child was being started
                child.ask_to_leave()
            status = child.process.wait()
            if not status or self._interrupted.is_set():
                return None
            failure = child.failure()
        return self._autopsy(failure, status) if failure.error.kind == ErrorKind.BUG else failure

    def _autopsy(self, failure: Failure, status: int) -> Failure:
        """A child that crashed could neither name its job nor write to the record."""
        killed = status == -signal.SIGKILL
        error = D4LError(FAILURES[ErrorKind.KILLED], ErrorKind.KILLED) if killed else failure.error
        job_id = failure.job_id
        with suppress(OSError):
            for newest, folder in list(jobs_in(self._state, stay=True).items())[-1:]:
                job_id = job_id or ("" if (folder / "model.npz").exists() else newest)
            if status < 0:
                audit(self._state, "left", job_id=job_id or None, kind=error.kind, reason=str(error))
        return Failure(error, job_id)


class Reluctance:
    """In a child: a job that the last one refused or failed at. It is tried again later, or once a file is mended."""

    def __init__(self, job_id: str, seconds: float, kind: ErrorKind | None, files: Sequence[Path]) -> None:
        self.job_id, self.kind, self._files = job_id, kind, files
        self._until = self._patience_ends = time.monotonic() + seconds
        self._stamps = self._stamps_now()

    def is_over(self, now: float) -> bool:
        if now < self._until and (stamps := self._stamps_now()) != self._stamps:
            self._stamps, self._until = stamps, min(self._patience_ends, now + _SETTLED_AFTER)
        return now >= self._until

    def _stamps_now(self) -> dict[Path, tuple[int, int, int]]:
        stamps = {}
        for path in self._files:
            with suppress(OSError):
                status = path.stat()
                stamps[path] = status.st_ino, status.st_ctime_ns, status.st_size
        return stamps
