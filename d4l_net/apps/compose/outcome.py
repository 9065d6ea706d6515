"""The `result` service: it waits for the job's end, and says on the host's terms how it went."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Event, Thread
from typing import Any

from d4l_net.apps.compose.places import Mounts
from d4l_net.errors import D4LError, ErrorKind
from d4l_net.store.run_files import read_summary
from d4l_net.topology.connectivity import name_agents

Status = dict[str, Any]
_LOOK_EVERY = 0.2
_ASK_EVERY = 2.0
_REMEDY = "'docker compose logs' has the cause, and 'docker compose up' resumes the job"


class Patience:
    """Decides when a job that stands still will not go on by itself."""

    def __init__(self, seconds: float, evict_after: float, now: float) -> None:
        self._seconds, self._evict_after = seconds, evict_after
        self._obstacle, self._since = "", now

    def observe(self, status: Status | None, now: float) -> None:
        """`status` is None if the coordinator gave no answer."""
        obstacle, limit = "", self._seconds
        if status is None:
            obstacle = "the coordinator has not answered"
        elif status["state"] == "waiting" and all(agent["state"] != "loading" for agent in status["agents"]):
            obstacle = f"the job has waited for {status['waiting_for']}"
            if status["epoch"]:  # an eviction may yet free it
                limit += self._evict_after
        if obstacle != self._obstacle:
            self._obstacle, self._since = obstacle, now
        if obstacle and now - self._since >= limit:
            raise D4LError(f"no result: for {limit:g} s {obstacle}; {_REMEDY}", ErrorKind.INTERRUPTED)


def await_end(mounts: Mounts, ask: Callable[[], Status | None], patience: Patience) -> None:
    """Return once the results are written, and dismiss the replicas that are still waiting for a job."""
    answers: SimpleQueue[Status | None] = SimpleQueue()
    ended = Event()

    def keep_asking() -> None:
        while not ended.wait(_ASK_EVERY):
            answers.put(ask())

    # On a thread, because a question to a coordinator that has just left takes seconds to fail.
    Thread(target=keep_asking, daemon=True).start()
    try:
        while not mounts.is_finished:
            with suppress(Empty):
                patience.observe(answers.get(timeout=_LOOK_EVERY), time.monotonic())
    finally:
        ended.set()
    if not mounts.done_mark.exists():  # one that `prepare` made belongs to root
        mounts.done_mark.touch()


def closing_lines(out: Path, name: str) -> Iterator[str]:
    """`name` is the user's for `out`. Raises if an agent did not see the job through."""
    summary = read_summary(out)
    assert summary is not None
    yield from (f"warning: {warning}" for warning in summary["warnings"])
    places = f"the model is {name}/model.npz, and the report is {name}/report.html"
    if lost := [
        agent["id"]
        for agent in summary["agents"]
        if agent["state"] != "member" or not (out / "agents" / str(agent["id"]) / "codes.npy").exists()
    ]:
        raise D4LError(
            f"{places}, but the job ended without {name_agents(lost)}; 'docker compose logs agent' has the cause",
            ErrorKind.INTERRUPTED,
        )
    yield f"done: {places}"
