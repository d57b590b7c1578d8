import pytest

from tests.compose.images import docker, keep_layers, stand_ins
from tests.compose.stack import Stack


@pytest.fixture(scope="session")
def project(tmp_path_factory):
    """One for all tests, so that its image is built once."""
    project = Stack(tmp_path_factory.mktemp("checkout"), stand_ins())
    try:
        project.compose("build", "--force-rm")
        keep_layers(docker("images", "--format", "{{.Repository}}", f"{project.name}?plant"))
        yield project
    finally:
        project.compose("down", "--volumes", "--rmi", "local", "--timeout", 0)


@pytest.fixture
def stack(project):
    """Without containers or records. The volume of tables stays, as it does for a user."""
    yield project
    project.compose("down", "--timeout", 0)
    project.forget_runs()
