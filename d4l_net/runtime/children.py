"""An agent as a child process. It ends when its parent does, and says how it failed in a form that code can read."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

from d4l_net.errors import D4LError, ErrorKind, explain

AGENT_COMMAND = (sys.executable, "-P", "-m", "d4l_net.cli", "d4l-agent", "start", "--launched")


@dataclass(frozen=True)
class Failure:
    error: D4LError
    job_id: str = ""  # empty if it never reached a job


class Child:
    """`d4l-agent start --launched`. It holds the read end of a pipe, and so ends even if the parent is killed."""

    def __init__(self, flags: Sequence[str], environment: Mapping[str, str], log: IO[bytes] | None) -> None:
        self.process = subprocess.Popen(
            [*AGENT_COMMAND, *flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env=environment,
            start_new_session=True,
        )

    def ask_to_leave(self) -> None:
        """It writes a checkpoint first."""
        assert self.process.stdin is not None
        self.process.stdin.close()

    def failure(self) -> Failure:
        """Of a child that has ended when it should not have."""
        assert self.process.stdout is not None
        return failure_of(self.process.returncode, self.process.stdout.read().decode())

    def close(self) -> None:
        self.ask_to_leave()
        self.process.kill()
        self.process.wait()
        assert self.process.stdout is not None
        self.process.stdout.close()


@contextmanager
def telling_parent(job_id: Callable[[], str]) -> Iterator[None]:
    """In the child. Its standard output is kept for the failure; whatever else is printed goes to the log."""
    channel = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    except (D4LError, OSError, MemoryError) as error:
        os.write(channel, tell(error, job_id()).encode())
        sys.exit(1)


def tell(error: D4LError | OSError | MemoryError, job_id: str = "") -> str:
    failure = explain(error)
    return json.dumps([failure.kind, str(failure)[:4000], job_id])


def failure_of(status: int, told: str) -> Failure:
    """From a child's exit status, and what `tell` gave there, if anything."""
    if told:
        kind, message, job_id = json.loads(told)
        return Failure(D4LError(message, ErrorKind(kind)), job_id)
    return Failure(D4LError(f"its process ended with status {status}", ErrorKind.BUG))
