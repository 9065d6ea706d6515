import pytest

from tests.deploy.hosts import open_network


@pytest.fixture
def network(tmp_path):
    with open_network(tmp_path) as made:
        yield made
