import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A shell starts background jobs with Ctrl-C ignored, and the processes that tests interrupt would inherit that.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

DATA = Path(os.environ.get("D4L_TEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def real_data():
    """The folder of other people's data sets, which the project may read but not ship."""
    if not DATA.is_dir():
        pytest.skip("no real data: point D4L_TEST_DATA at its folder")
    return DATA


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Tests run side by side, and BLAS threads that compete for cores only slow each other."""
    import numpy  # noqa: F401  (the limit applies to libraries that are already loaded)

    with threadpool_limits(1):
        yield


@pytest.fixture
def cluster(tmp_path):
    from tests.support import Cluster

    made = Cluster(tmp_path)
    yield made
    made.close()
