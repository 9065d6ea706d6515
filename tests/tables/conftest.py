from tests.apps.conftest import command  # noqa: F401
