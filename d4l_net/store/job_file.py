"""A job file's version. Its schema is the job's options, under the names of their flags."""

from pathlib import Path

import numpy as np

from d4l_net.job import Job
from d4l_net.store.versions import Fields, Format

JOB_FILE = Format("job file")


def current_options(path: Path, written: Fields) -> Fields:
    """Without the version, which a file may leave out."""
    version = next((value for key, value in written.items() if key.strip().lower() == "version"), 1)
    options = {key: value for key, value in written.items() if key.strip().lower() != "version"}
    return JOB_FILE.upgrade(path, int(version) if version == 1.0 else version, options)


def plain_options(job: Job) -> Fields:
    """All but the arrays, as the records of a job have them."""
    return {name: value for name, value in vars(job).items() if not isinstance(value, np.ndarray)}
