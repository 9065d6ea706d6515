"""The process that forks a local job's agents, so that Python starts and imports once for all of them.

The launcher does not fork them itself: it holds the data, sockets and threads, none of which an agent may inherit.
It writes one order to the nursery's standard input, which the agents share, and they leave when that closes. The
nursery answers with a line for each agent that ends.
"""

import gc
import json
import os
import select
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from d4l_net.errors import D4LError, ErrorKind
from d4l_net.runtime.children import AGENT_COMMAND, Failure, failure_of, tell
from d4l_net.runtime.resources import limit_threads

#: Imports the agent's program, and returns what runs it with some flags.
Loader = Callable[[], Callable[[Sequence[str]], object]]
#: Elsewhere, system libraries do not survive a fork, so each agent starts Python afresh.
_FORK_IS_SAFE = sys.platform == "linux"
_early: list["Nursery"] = []


class Nursery:
    """The launcher's end. The nursery and its agents are one process group, which a terminal's Ctrl-C misses."""

    def __init__(self, load: Loader | None = None) -> None:
        """With `load` it is a fork of this process, and otherwise a new interpreter."""
        (their_input, orders), (self._news, their_output) = os.pipe(), os.pipe()
        self._orders, self._unread = open(orders, "wb", buffering=0), b""  # noqa: SIM115
        self._process: subprocess.Popen[bytes] | None = None
        self.ended: dict[int, Failure | None] = {}  # by agent; None where it ended well
        if load is None:
            command = [sys.executable, "-P", "-m", "d4l_net.cli.nursery"]
            self._process = subprocess.Popen(command, stdin=their_input, stdout=their_output, process_group=0)
            self._pid = self._process.pid
        else:
            self._pid = os.fork()
            if not self._pid:
                _live(lambda: _detach(load, their_input, their_output))
        os.close(their_input)
        os.close(their_output)
        self._count, self._is_closed = 0, False

    def start(
        self, agents: Sequence[tuple[Sequence[str], Path]], environment: Mapping[str, str], threads: int
    ) -> None:
        """Each agent is given by its flags and its log file."""
        self._count = len(agents)
        order = [[(flags, str(log)) for flags, log in agents], dict(environment), threads]
        line = json.dumps(order).encode() + b"\n"
        with suppress(BrokenPipeError):  # `wait` finds that it has gone
            while line:
                line = line[self._orders.write(line) :]

    def wait(self, seconds: float) -> None:
        """Bring `ended` up to date, until all agents have ended or the time is up."""
        deadline, poller = time.monotonic() + seconds, select.poll()
        poller.register(self._news, select.POLLIN)
        while len(self.ended) < self._count and poller.poll(1000 * max(0.0, deadline - time.monotonic())):
            if not (news := os.read(self._news, 1 << 16)):
                lost = Failure(D4LError("the process that started it has ended", ErrorKind.BUG))
                self.ended = dict.fromkeys(range(self._count), lost) | self.ended
            *lines, self._unread = (self._unread + news).split(b"\n")
            for agent, status, told in map(json.loads, lines):
                self.ended[agent] = failure_of(status, told) if status else None

    def ask_to_leave(self) -> None:
        """The agents write their checkpoints first."""
        self._orders.close()

    def close(self) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        self.ask_to_leave()
        for kill in (os.kill, os.killpg):  # a new fork may have no group yet
            with suppress(ProcessLookupError, PermissionError):
                kill(self._pid, signal.SIGKILL)
        with suppress(ChildProcessError):  # the system reaps it where SIGCHLD is ignored
            self._process.wait() if self._process else os.waitpid(self._pid, 0)
        os.close(self._news)


@contextmanager
def forked_early(load: Loader) -> Iterator[None]:
    """For a command that has done its imports and nothing else. Its job then needs no second interpreter."""
    # A program that runs the command inside itself may have threads, or streams of its own.
    streams = (sys.stdin, sys.stdout, sys.stderr)
    is_plain = all(streams) and streams == (sys.__stdin__, sys.__stdout__, sys.__stderr__)
    if not (_FORK_IS_SAFE and is_plain and threading.active_count() == 1):
        yield
        return
    gc.freeze()  # a collection would otherwise copy every page that the processes share
    with closing(Nursery(load)) as nursery:
        _early.append(nursery)
        try:
            yield
        finally:
            _early.clear()


def open_nursery() -> Nursery:
    return _early.pop() if _early else Nursery()


def serve(load: Loader) -> None:
    """The nursery's own life."""
    run = load() if _FORK_IS_SAFE else _run_afresh
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if it came ignored, no exit status would be kept
    gc.freeze()
    with open(0, "rb", closefd=False) as orders:
        line = orders.readline()
    if not line.endswith(b"\n"):  # the command ended without a job
        return
    agents, environment, threads = json.loads(line)
    os.environ.clear()
    os.environ.update(environment)
    limit_threads(threads, 0)
    children = {}
    for agent, (flags, log) in enumerate(agents):
        try:
            pid, told = _fork_agent(run, flags, log)
            children[pid] = agent, told
        except OSError as error:
            _report(agent, 1, tell(error))
    while children:
        pid, status = os.wait()
        agent, told = children.pop(pid)
        os.set_blocking(told, False)  # a process that the agent started may still hold the other end
        with open(told, "rb") as stream:
            _report(agent, os.waitstatus_to_exitcode(status), (stream.read() or b"").decode(errors="replace"))


def _report(agent: int, status: int, told: str) -> None:
    with suppress(BrokenPipeError), open(1, "w", closefd=False) as news:  # the launcher may have been killed
        print(json.dumps([agent, status, told]), file=news)


def _fork_agent(run: Callable[[Sequence[str]], object], flags: Sequence[str], log: str) -> tuple[int, int]:
    """Its process id, and the pipe on which it tells of a failure."""
    told, telling = os.pipe()

    def live() -> None:
        _keep_only(0, telling, log_file.fileno())
        with suppress(OSError):  # its name in `top`, since it has the nursery's command line
            Path("/proc/self/comm").write_text("d4l-agent")
        run(flags)

    with open(log, "ab") as log_file:
        if not (pid := os.fork()):
            _live(live)
    os.close(telling)
    return pid, told


def _run_afresh(flags: Sequence[str]) -> NoReturn:
    os.execv(sys.executable, [*AGENT_COMMAND, *flags])


def _detach(load: Loader, orders: int, news: int) -> None:
    os.setpgid(0, 0)  # not a session of its own, which Linux would schedule apart from the command
    _keep_only(orders, news, 2)
    serve(load)


def _keep_only(*streams: int) -> None:
    """Make these descriptors the standard ones, and close all others."""
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
    os.closerange(3, max(map(int, os.listdir("/dev/fd"))) + 1)


def _live(life: Callable[[], object]) -> NoReturn:
    """A fork must never return into its parent's code."""
    status = 1
    try:
        life()
        status = 0
    except SystemExit as exit:
        status = exit.code if isinstance(exit.code, int) else int(exit.code is not None)
    except Exception:
        traceback.print_exc()
    finally:
        with suppress(Exception):
            sys.stderr.flush()
            sys.stdout.flush()
        os._exit(status)
