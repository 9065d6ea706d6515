from pathlib import Path

import pytest

from d4l_net.data.reader import ReadOptions, read_samples

CASES = Path(__file__).parents[1] / "fixtures" / "reading"
_CALL = ("transpose", "dtype", "keep_incomplete", "columns", "features", "sparse", "rules")


def read_file(path, **settings):
    """`settings` mixes the reader's options with the keywords of read_samples."""
    call = {key: settings.pop(key) for key in _CALL if key in settings}
    return read_samples(path, ReadOptions(**settings), **call)


@pytest.fixture
def read(tmp_path):
    def read_text(content, name="TABLE.CSV", **settings):
        (tmp_path / name).write_text(content, encoding="utf-8")
        return read_file(tmp_path / name, **settings)

    return read_text
