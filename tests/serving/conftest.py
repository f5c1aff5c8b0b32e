import pytest

import replay
from tests.support import make_log


@pytest.fixture(scope="session")
def theta(tmp_path_factory):
    return replay.fit_theta(make_log(), history=1, workspace=tmp_path_factory.mktemp("workspace"))
