"""d4l-coordinator start."""

import math
import sys
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import click

from d4l_net.cli.job_options import JobRequest, job_options
from d4l_net.cli.options import PATH, daemon_option, insecure_option, log_option, on_termination
from d4l_net.errors import D4LError
from d4l_net.methods.catalog import method_of
from d4l_net.monitor.ticker import Ticker, last_line
from d4l_net.protocol.coordinator.plan import check_pairing
from d4l_net.protocol.timing import Timing
from d4l_net.runtime import logs
from d4l_net.runtime.coordinator_daemon import Observer, open_coordinator
from d4l_net.runtime.enrolment import require_keys
from d4l_net.runtime.run_directory import open_run_directory
from d4l_net.runtime.site import SAMPLES_WARNING
from d4l_net.transport.addresses import parse_endpoint
from d4l_net.transport.identities import Role, write_token

_SECONDS = click.FloatRange(0, 1e9)


@click.command()
@daemon_option("--bind", required=True, metavar="tcp://HOST:PORT", help="Where agents and operators connect.")
@daemon_option("--out", type=PATH, required=True, metavar="DIR", help="For tokens, checkpoints and results.")
@daemon_option(
    "--round-interval", type=_SECONDS, default=0.0, metavar="S", help="The least time between rounds."
)
@daemon_option(
    "--dead-after",
    type=click.FloatRange(0.1, 1e6),
    default=Timing.liveness,
    metavar="S",
    help="Silence after which an agent or a link counts as dead.  [default: 10]",
)
@daemon_option(
    "--evict-after",
    type=_SECONDS,
    default=Timing.evict_after,
    metavar="S",
    help="How long the job waits for a dead agent.  [default: 300]",
)
@daemon_option(
    "--keys", type=PATH, metavar="DIR", help="Admit only the sites that were invited with these keys."
)
@daemon_option("--metrics", metavar="HOST:PORT", help="Serve Prometheus metrics here.")
@daemon_option("--agent-token-copy", type=PATH, metavar="FILE", help="Also write the agent token here.")
@daemon_option("--report", is_flag=True, help="Write report.html when the job is done.")
@insecure_option
@log_option
@job_options()
def start(
    bind: str,
    out: Path,
    round_interval: float,
    dead_after: float,
    evict_after: float,
    keys: Path | None,
    metrics: str | None,
    agent_token_copy: Path | None,
    report: bool,
    insecure: bool,
    log_format: str,
    request: JobRequest,
) -> None:
    """Run a job for the agents that join. The same command resumes it; the exit status is 0 once it is done."""
    logs.configure(log_format)
    job, topology = request.load()
    if job.wire is None and method_of(job).tolerates_rounding and not job.masks:
        job = replace(job, wire="coded")
    check_pairing(job, topology)
    if math.isnan(round_interval + dead_after + evict_after):
        raise D4LError("--round-interval, --dead-after or --evict-after is not a number; give seconds")
    endpoint, timing = parse_endpoint(bind, "--bind"), Timing(round_interval, dead_after, evict_after)
    if keys:
        require_keys(keys)
        if agent_token_copy:
            raise D4LError(
                "with --keys each site has its own token, and none is shared; leave out --agent-token-copy"
            )
    with ExitStack() as stack:
        observers: list[Observer] = [Ticker(logs.log.info).update]
        if metrics:
            from d4l_net.monitor.prometheus import MetricsServer

            address = parse_endpoint(metrics, "--metrics", needs_port=True)
            server = MetricsServer(address.host, address.port, out / "counters.json")
            observers.append(stack.enter_context(closing(server)).update)
        if agent_token_copy and agent_token_copy.exists() and agent_token_copy.read_bytes()[:3] != b"d4l":
            raise D4LError(f"{agent_token_copy} exists and is no token; choose another --agent-token-copy")
        directory = stack.enter_context(open_run_directory(out, job, topology, keys=keys))
        if directory.is_complete:
            logs.log.warning("%s already holds this job's results, which are kept", out)
        else:
            daemon = stack.enter_context(open_coordinator(directory, timing, endpoint, insecure))
            if agent_token_copy:
                write_token(agent_token_copy, daemon.keyring.tokens[Role.AGENT])
            if job.init == "samples":
                logs.log.warning(SAMPLES_WARNING)
            statuses = on_termination(daemon.interrupt)
            logs.log.info(
                "listening on %s for %d agents; the tokens are in %s", daemon.endpoint, job.agents, out
            )
            logs.log.info("the job's id is %s", directory.state.job_id)
            if keys and (invited := sum(not site.revoked for site in daemon.keyring.sites)) < job.agents:
                logs.log.warning(
                    "only %d sites are invited, and --agents is %d; invite more, or lower it",
                    invited,
                    job.agents,
                )
            if directory.state.complete and directory.summary:
                text = "the job is done, but %s missed its end; waiting %.0f s (--evict-after) to hand over the model"
                logs.log.warning(text, ", ".join(directory.owed), evict_after)
            if not daemon.run(*observers):
                logs.log.info("stopped; the same command resumes the job")
                sys.exit(statuses[0])
    if summary := directory.summary:
        if directory.owed:
            remedy = "start this command again" + " or any later job with these --keys" * bool(keys)
            text = "the model has not reached agent %s; to hand it over, %s, or send it model.npz"
            logs.log.warning(text, ", agent ".join(directory.owed), remedy)
        logs.log.info("%s; the model is %s", last_line(summary), out / "model.npz")
        if report:
            from d4l_net.monitor.report import write_report

            logs.log.info("wrote %s", write_report(out))
