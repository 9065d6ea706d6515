"""The agent process: connections, a worker thread and checkpoints around the state machine."""

import logging
import queue
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from d4l_net.blocks import memory_of
from d4l_net.errors import D4LError, ErrorKind, explain, kind_of
from d4l_net.protocol.actions import Action, Admit, Exit, Note, Publish, Redial, Send, Work
from d4l_net.protocol.agent.machine import HOW_TO_GET_THE_MODEL, Agent, Standing
from d4l_net.protocol.agent.runner import Runner
from d4l_net.protocol.messages import Leave, Message, Welcome
from d4l_net.runtime.agent_links import AgentLinks, Network, say_goodbye
from d4l_net.runtime.disclosures import WITHOUT_FIGURES, Passage, passage_of
from d4l_net.runtime.logs import log_note
from d4l_net.runtime.resources import limit_threads
from d4l_net.runtime.site import DiskSite
from d4l_net.runtime.staying import Reluctance
from d4l_net.store.job_file import plain_options
from d4l_net.transport import sockets
from d4l_net.transport.identities import Role, Token, new_keys, read_token, token_if_written

_CHECKPOINT_DUTY = 20  # the pause after a checkpoint, in units of the time it took
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class AgentOptions:
    network: Network
    token_file: Path
    agent: int | None = None
    name: str = ""
    threads: int | None = None
    checkpoint_every: float = 5.0
    health_file: Path | None = None
    reluctance: Reluctance | None = None
    parent: int | None = None  # a descriptor that closes when the process that started this one ends


class AgentDaemon:
    def __init__(self, options: AgentOptions, site: DiskSite) -> None:
        self._options, self._site = options, site
        self._loop = sockets.Loop()
        self._tasks: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._outcomes: queue.SimpleQueue[tuple[object, float] | BaseException] = queue.SimpleQueue()
        self._saver: threading.Thread | None = None
        self._save_at = self._tend_at = 0.0
        self._running, self._done, self._advised = True, False, False
        self._took_part = self._cannot_save = False
        self._kinds_sent: set[type] = set(WITHOUT_FIGURES)
        self._disclosed: set[Passage] = set()
        self.job_id = ""  # of the job that it has joined
        if options.parent is not None:
            self._loop.watch(options.parent, self.interrupt)

    @property
    def job_in_hand(self) -> str:
        return self._site.inheriting or self.job_id

    def interrupt(self) -> None:
        """Checkpoint and leave. Safe to call from a signal handler."""
        self._running = False
        self._loop.wake()

    def run(self) -> bool:
        """True if the job is done; False if interrupted."""
        with closing(self._loop):
            token = self._await_token()
            if token is None:
                return False
            context = sockets.new_context(self._options.network.insecure)
            try:
                return self._serve(context, token)
            finally:
                context.destroy(linger=None)

    def _await_token(self) -> Token | None:
        path, said = self._options.token_file, False
        while self._running:
            if token := token_if_written(path):
                return token
            if not said:
                log.info("waiting for the token file %s, which the coordinator writes when it starts", path)
            said = True
            self._loop.run_once(time.monotonic() + 0.05)
        return None

    def _serve(self, context: sockets.Context, token: Token) -> bool:
        options, site, keys = self._options, self._site, new_keys()
        hello = site.hello(options.agent, options.name)
        if options.reluctance:
            hello.avoids, hello.failure = options.reluctance.job_id, options.reluctance.kind
        self._token, self._hello, self._agent = token, hello, Agent(hello, "", keys[0], site)
        if site.state.lease.finished == token.digest and not site.state.stay:
            further = "; for further jobs add --stay, or use a new --state" if token.role == Role.SITE else ""
            log.info("this job is already done; its results are in %s%s", site.state.root, further)
            self._repeat_farewell(context)
            return True
        self._links = AgentLinks(
            context, self._loop, options.network, token, keys, self._agent, self._perform
        )
        threading.Thread(target=self._work, daemon=True).start()
        failure = None
        try:
            while self._running:
                self._turn()
        except BaseException as error:
            failure = error
            if kind_of(error) == ErrorKind.TOKEN:
                self._advise()
            raise
        finally:
            self._leave(failure)
        return self._done

    def _leave(self, failure: BaseException | None) -> None:
        self._done |= self._agent.standing == Standing.LEAVING
        if not self._done:
            self._links.perform(Send(self._agent.farewell(failure)))
        if self._saver:
            self._saver.join()
        if self._site.delivered:
            self._site.discard_checkpoints()
        elif not self._done:
            self._save()
        self._links.close()
        kind = kind_of(failure) if failure else ErrorKind.INTERRUPTED
        if not self._site.delivered and (self.job_id or kind == ErrorKind.REVOKED):
            if not self._took_part:
                self._site.withdraw()
            reason = str(explain(failure)) if isinstance(failure, D4LError | OSError | MemoryError) else None
            if self._done:
                reason = "the job was stopped without a model"
            with suppress(OSError):  # a full disk may be the very reason
                event = "refused" if kind == ErrorKind.POLICY else "left"
                self._site.state.record(event, job_id=self.job_id or None, kind=kind, reason=reason)

    def _advise(self) -> None:
        """The coordinator of a job that this site joined is silent, or has given way to another."""
        if self._hello.awaits and not self._advised:
            self._advised = True
            self._say_once(f"job {self._hello.awaits[-1]} has no result here yet; {HOW_TO_GET_THE_MODEL}")

    def _say_once(self, text: str) -> None:
        """An agent that stays asks for a missing model again and again."""
        is_news = True
        with suppress(OSError):
            is_news = self._site.state.is_news("stranded", text)
        if is_news or not self._site.state.stay:
            log_note(Note("stranded", text, warning=True))

    def _on_silence(self) -> None:
        self._advise()
        if self._site.state.stay:  # it may wait in vain, with the token of a job that is over
            with suppress(OSError):
                if read_token(self._options.token_file) != self._token:
                    raise D4LError("the token file has changed", ErrorKind.SUPERSEDED)

    def _disclose(self, message: Message) -> None:
        """Nothing of a new kind leaves unless the record has it."""
        assert self._agent.welcome is not None
        passage = passage_of(message, self._agent.welcome.job)
        if passage.figures and passage not in self._disclosed:
            self._site.state.record("sent", job_id=self.job_id, **asdict(passage))
        self._disclosed.add(passage)
        self._kinds_sent.add(type(message))

    def _record_joining(self, welcome: Welcome) -> None:
        self.job_id = welcome.job_id
        self._site.state.record(
            "joined",
            job_id=welcome.job_id,
            coordinator=str(self._options.network.coordinator),
            agent=welcome.agent,
            name=welcome.name or None,
            settings=plain_options(welcome.job),
        )

    def _repeat_farewell(self, context: sockets.Context) -> None:
        """In case this agent was killed between writing its results and saying so."""
        leave = Leave(self._hello.lease, finished=True)
        say_goodbye(context, self._loop, self._options.network, self._token, leave, lambda: self._running)

    def _turn(self) -> None:
        wake_at = self._agent.wake_at  # an earlier one that an event sets is seen by the next turn
        self._loop.run_once(min(wake_at, self._tend_at))
        now = time.monotonic()
        if not self._outcomes.empty():
            outcome = self._outcomes.get()
            if isinstance(outcome, BaseException):
                raise outcome
            self._on_work_done(*outcome, now)
        if now >= self._tend_at:
            self._tend(now)
        if now >= wake_at:
            self._perform(self._agent.on_time(now))

    def _on_work_done(self, result: object, seconds: float, now: float) -> None:
        agent = self._agent
        if isinstance(result, Runner) and agent.welcome:  # the shard has been read
            self._links.join(agent.welcome)
            self._save_at = now + self._options.checkpoint_every
        actions = agent.on_work_done(result, seconds, now)
        if self._site.delivered and not self._site.state.stay:
            self._site.state.change_lease(finished=self._token.digest)
        self._perform(actions)

    def _tend(self, now: float) -> None:
        liveness = self._agent.welcome.liveness if self._agent.welcome else 10.0
        self._tend_at = now + min(0.25, liveness / 10, self._options.checkpoint_every)
        self._links.tend(now)
        if self._options.reluctance and self._options.reluctance.is_over(now):
            self._agent.on_willing()
        if self._options.health_file:
            self._options.health_file.touch()
        saving = self._saver is not None and self._saver.is_alive()
        if (
            self._agent.runner
            and self._agent.standing != Standing.LEAVING
            and now >= self._save_at
            and not saving
        ):
            self._saver = threading.Thread(target=self._save, daemon=True)
            self._saver.start()

    def _save(self) -> None:
        began = time.monotonic()
        try:
            self._site.checkpoint(self._agent.snapshot)
            self._agent.on_trouble(None)
            self._cannot_save = False
        except OSError as error:  # learning can go on; only a restart would cost more
            if not self._cannot_save:
                log.warning("cannot write %s: %s; free some space in --state", error.filename, error.strerror)
            self._cannot_save = True
            self._agent.on_trouble(ErrorKind.DISK)
        ended = time.monotonic()
        self._save_at = ended + max(self._options.checkpoint_every, _CHECKPOINT_DUTY * (ended - began))

    def _work(self) -> None:
        while True:
            task, began = self._tasks.get(), time.monotonic()
            try:
                result = task()
                if isinstance(result, Runner):
                    limit_threads(self._options.threads, memory_of(result.shard.samples))
                self._outcomes.put((result, time.monotonic() - began))
            except BaseException as error:
                self._outcomes.put(error)
            self._loop.wake()

    def _perform(self, actions: list[Action]) -> None:
        for action in actions:
            match action:
                case Publish() | Send():
                    if type(action.message) not in self._kinds_sent:
                        self._disclose(action.message)
                    self._links.perform(action)
                case Admit():
                    self._took_part = True
                    self._links.perform(action)
                case Work():
                    if self._agent.welcome and not self.job_id:
                        self._record_joining(self._agent.welcome)
                    self._tasks.put(action.run)
                case Note(kind="stranded"):
                    self._say_once(action.text)
                case Note():
                    log_note(action)
                case Exit(error=D4LError() as error):
                    source = self._site.source if error.kind == ErrorKind.MISFIT else None
                    raise D4LError(f"{source}: {error}", error.kind) if source else error
                case Exit():
                    self._running, self._done = False, True
                case Redial(sender=None):
                    self._links.perform(action)
                    self._on_silence()
                case _:
                    self._links.perform(action)
