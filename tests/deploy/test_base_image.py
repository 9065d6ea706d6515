"""What the base image is made from. The tests under the engine make it, and build on it."""

import runpy

import pytest

from tests.deploy.engine import DEPLOY

SCRIPT = runpy.run_path(str(DEPLOY / "base_image.py"))
PROJECT = """
build-system = {requires = ["hatchling"]}
[project]
name = "d4l-net"
dependencies = ["numpy>=2"]
optional-dependencies = {excel = ["openpyxl"], hdf5 = ["h5py"], all = ["d4l-net[excel, hdf5]", "numba"]}
"""


@pytest.fixture
def pyproject(tmp_path):
    (tmp_path / "pyproject.toml").write_text(PROJECT)
    return tmp_path / "pyproject.toml"


def test_the_wheels_follow_the_project_and_its_extras(pyproject):
    assert SCRIPT["requirements"](pyproject, []) == ["hatchling", "numpy>=2"]
    assert SCRIPT["requirements"](pyproject, ["all"]) == [
        "h5py",
        "hatchling",
        "numba",
        "numpy>=2",
        "openpyxl",
    ]
    with pytest.raises(SystemExit, match="use some of excel,hdf5,all"):
        SCRIPT["requirements"](pyproject, ["exel"])


def test_a_new_requirement_makes_an_image_stale(pyproject):
    def contents(*extras):
        return SCRIPT["contents"](SCRIPT["requirements"](pyproject, extras), ["python3"])

    made = contents("excel")
    assert contents() <= made and not contents("hdf5") <= made
    pyproject.write_text(PROJECT.replace("numpy>=2", "numpy>=3"))
    assert not contents() <= made
