"""`d4l-agent start --stay`: one child process for each job.

So a job that fails, or is killed for its memory, ends only its child. The next starts with nothing left over, and
reads the token, the policy and the data afresh.
"""

import logging
import os
import threading
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from d4l_net.errors import ErrorKind
from d4l_net.runtime.children import Child, Failure

_LONGEST_PAUSE = 300.0  # before the same job is tried again
_LONGEST_SLEEP = 10.0  # before a child that never reached a job is followed by another
_FINAL = (ErrorKind.POLICY, ErrorKind.EVICTED)  # trying again helps only once a person has changed something
log = logging.getLogger(__name__)


class Stay:
    def __init__(self, flags: Sequence[str], health_file: Path | None) -> None:
        self._flags, self._health_file = flags, health_file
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
            failure = self._serve(avoid)
            if self._interrupted.is_set():
                return
            if failure is None:
                avoid, setbacks, last = [], 0, None
                log.info("staying for the next job")
                continue
            if failure.error.kind == ErrorKind.REVOKED:
                raise failure.error
            repeated = last == (failure.job_id, str(failure.error))
            setbacks, last = setbacks + 1 if repeated else 0, (failure.job_id, str(failure.error))
            pause = (
                _LONGEST_PAUSE
                if failure.error.kind in _FINAL
                else min(_LONGEST_PAUSE, 2.0 ** min(setbacks, 9))
            )
            if not repeated:
                log.warning("%s", failure.error)
                log.info("staying: this job is tried again later, and the next one at once")
            avoid = [f"--avoid={failure.job_id}", f"--avoid-for={pause}"] if failure.job_id else []
            if not failure.job_id:
                if self._health_file:
                    self._health_file.touch()
                self._interrupted.wait(min(2.0 ** min(setbacks - 1, 9), _LONGEST_SLEEP))

    def _serve(self, more_flags: list[str]) -> Failure | None:
        with closing(Child([*self._flags, *more_flags], os.environ, log=None)) as child:
            self._child = child
            if self._interrupted.is_set():  # it came while the child was being started
                child.ask_to_leave()
            return child.failure() if child.process.wait() else None
