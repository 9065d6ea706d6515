import os
from contextlib import closing

import pytest

from tests.deploy.engine import Clone, Containers, build_image, make_base, require_engine
from tests.deploy.hosts import open_network


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "base" in item.fixturenames and item.path.parent.name == "deploy":
            item.add_marker("engine")
    # First, so that its image is made while other workers wait for theirs.
    items.sort(key=lambda item: item.path.name != "test_systemd.py")


@pytest.fixture
def network(tmp_path):
    with open_network(tmp_path) as made:
        yield made


@pytest.fixture(scope="session")
def base():
    """The image that BASE names, or else one made from Debian's packages."""
    require_engine()
    return os.environ.get("BASE") or make_base("d4l-base:local")


@pytest.fixture(scope="session")
def image(base, tmp_path_factory):
    return build_image(tmp_path_factory.mktemp("image") / "clone", base)


@pytest.fixture
def compose(base, image, tmp_path):
    with closing(Clone(tmp_path / "clone", base, image)) as made:
        yield made


@pytest.fixture
def containers(image):
    with closing(Containers()) as made:
        yield made
