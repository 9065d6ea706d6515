"""JOB: a file, flags, or both. The flags are made from the fields of `Job`."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from functools import wraps
from pathlib import Path
from typing import Any, get_args

from d4l_net.cli.options import PATH, daemon_option
from d4l_net.data.job_file import FILE_OPTIONS, load_job
from d4l_net.errors import D4LError
from d4l_net.job import Job, flag
from d4l_net.topology.spec import Topology

_OPTIONS = [option for option in fields(Job) if option.metadata]
CLASSIFIER_OPTIONS = ("classifier_norm", "classifier_offset", "label_weight")
#: Not for a command that takes its weights or its output from the pooled data.
PRIVACY_OPTIONS = ("epsilon", "sample_norm", "delta", "column_scales")


@dataclass(frozen=True)
class JobRequest:
    file: Path | None
    flags: Mapping[str, Any]  # None where a flag was not given

    def load(self, **defaults: Any) -> tuple[Job, Topology]:
        """`defaults` are the command's own, and give way to the file and the flags."""
        job, topology = load_job(self.file, self.flags, defaults)
        if job.epsilon is not None and "epsilon" not in self.flags:
            raise D4LError(f"{self.file}: this command cannot keep what 'epsilon' promises; use 'd4l run'")
        return job, topology


def job_options(without: Collection[str] = ()) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Add the job's flags to a command, which gets them as one argument, `request`."""
    options = [option for option in _OPTIONS if option.name not in without]
    files = [name for name in FILE_OPTIONS if name not in without]
    names = [option.name for option in options] + files

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(command)
        def with_request(*arguments: Any, job: Path | None, **values: Any) -> Any:
            flags = {name: values.pop(name) for name in names}
            return command(*arguments, request=JobRequest(job, flags), **values)

        decorated: Callable[..., Any] = with_request
        for name in reversed(files):
            decorated = daemon_option(flag(name), metavar="FILE", help=FILE_OPTIONS[name])(decorated)
        for option in reversed(options):
            kind, name, summary = (
                (get_args(option.type) or (option.type,))[0],
                flag(option.name),
                option.metadata["help"],
            )
            if kind is bool:
                decorated = daemon_option(f"{name}/--no-{name[2:]}", default=None, help=summary)(decorated)
                continue
            if option.default is not None:
                summary = f"{summary.removesuffix('.')} [{option.default}]."
            metavar = (
                "|".join(option.metadata.get("choices", ())) or {int: "N", float: "X", str: "NAME"}[kind]
            )
            decorated = daemon_option(name, type=kind, metavar=metavar, help=summary)(decorated)
        return daemon_option(
            "--job", type=PATH, metavar="FILE", help="A TOML file of job options; flags win."
        )(decorated)

    return decorate
