"""Follow a job over one connection, which outlasts a restart of its coordinator."""

import json
import time
from collections.abc import Generator
from contextlib import closing
from typing import Any

from d4l_net.errors import D4LError
from d4l_net.protocol.messages import Command, Message, Refusal, Status
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint
from d4l_net.transport.identities import Token
from d4l_net.transport.uplink import Uplink, no_answer

_FIRST_ANSWER_WITHIN = 7.0
_REPEAT_AFTER = 1.0
_WAKE_EVERY = 0.1


def follow(
    coordinator: Endpoint, token: Token, insecure: bool
) -> Generator[tuple[dict[str, Any], float], None, None]:
    """The newest status and its age in seconds, at least ten times a second, from the first answer on."""
    replies: list[Message | None] = []
    status: dict[str, Any] | None = None
    with (
        sockets.new_context(insecure) as context,
        closing(sockets.Loop()) as loop,
        closing(Uplink(context, loop, coordinator, token, insecure, replies.append)) as uplink,
    ):
        now = heard_at = ask_at = time.monotonic()
        while True:
            uplink.tend()
            if now >= ask_at:
                uplink.send(Command("status"))
                ask_at = now + _REPEAT_AFTER
            loop.run_once(min(ask_at, now + _WAKE_EVERY))
            now = time.monotonic()
            for reply in replies:
                if isinstance(reply, Refusal):
                    raise D4LError(f"watch was refused: {reply.reason}")
                if isinstance(reply, Status):
                    before, status = status, dict(json.loads(reply.json))
                    heard_at, ask_at = now, now + _interval(status, before)
            replies.clear()
            if status:
                yield status, now - heard_at
            elif now - heard_at > _FIRST_ANSWER_WITHIN:
                raise no_answer(coordinator)


def _interval(status: dict[str, Any], before: dict[str, Any] | None) -> float:
    """A coordinator exits as soon as its job is done, so ask often near the end. More agents cost it more."""
    pace = status["step"] - (before or status)["step"]
    last_steps = status["steps"] is not None and status["steps"] - status["step"] <= 10 * pace + 1
    ending = status["state"] in ("closing", "finishing") or (status["state"] == "running" and last_steps)
    return (0.003 if ending else 0.05) + len(status["agents"]) / 2000
