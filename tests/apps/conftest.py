import signal

import pytest
from click.testing import CliRunner

from d4l_net.cli.main import d4l


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs `d4l` in this process and in `tmp_path`, and returns its output. `fails` asks for a one-line error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda number, handler: None)
    monkeypatch.setattr("d4l_net.runtime.logs.configure", lambda style: None)

    def run(*words, fails=False):
        result = CliRunner().invoke(d4l, list(map(str, words)), catch_exceptions=False)
        assert (result.exit_code != 0) == fails, result.output
        if fails:
            assert result.output.splitlines()[-1].startswith("Error: ")
        return result.output

    return run
