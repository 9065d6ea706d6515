"""An agent as a child process. It ends when its parent does, and says how it failed in a form that code can read."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import IO

from d4l_net.errors import D4LError, ErrorKind, explain


class Child:
    """`d4l-agent start --launched`. It holds the read end of a pipe, and so ends even if the parent is killed."""

    def __init__(self, flags: Sequence[str], environment: Mapping[str, str], log: IO[bytes] | None) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "d4l_net.cli", "d4l-agent", "start", "--launched", *flags],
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

    def failure(self) -> D4LError | None:
        """Of a child that has ended. None if it ended well, or too abruptly to say."""
        assert self.process.stdout is not None
        told = self.process.stdout.read()
        if not told:
            return None
        kind, message = json.loads(told)
        return D4LError(message, ErrorKind(kind))

    def close(self) -> None:
        self.ask_to_leave()
        self.process.kill()
        self.process.wait()
        assert self.process.stdout is not None
        self.process.stdout.close()


@contextmanager
def telling_parent() -> Iterator[None]:
    """In the child. Its standard output is kept for the failure; whatever else is printed goes to the log."""
    channel = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    except (D4LError, OSError, MemoryError) as error:
        failure = explain(error)
        os.write(channel, json.dumps([failure.kind, str(failure)[:8000]]).encode())
        raise
