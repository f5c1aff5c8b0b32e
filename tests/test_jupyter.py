"""The Python functions in a real kernel that lacks ipywidgets."""

import pytest

from tests.notebooks import notebook_of, run_notebook
from tests.support import make_log

pytestmark = pytest.mark.slow

CELLS = {
    "widgets": "try:\n    import ipywidgets\nexcept ImportError:\n    print('absent')",
    "check": "import replay\nreplay.check('log.parquet')",
    "fit_theta": "replay.fit_theta('log.parquet')",
    "evaluate": "replay.evaluate(policies=['uniform', 'logged'], replicates=4)",
    "progress": "report = replay.evaluate('log.parquet', 'uniform', replicates=4, progress=True)",
}


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("notebook")
    make_log().write_parquet(folder / "log.parquet")
    return dict(zip(CELLS, run_notebook(notebook_of(*CELLS.values()), folder), strict=True))


def test_the_kernel_lacks_ipywidgets(outputs):
    assert [output.text for output in outputs["widgets"]] == ["absent\n"]


@pytest.mark.parametrize("function", ["check", "fit_theta", "evaluate"])
def test_a_cell_shows_its_result_and_nothing_else(outputs, function):
    assert [output.output_type for output in outputs[function]] == ["execute_result"]
    assert set(outputs[function][0].data) == {"text/plain", "text/html"}


def test_progress_reaches_the_notebook(outputs):
    assert "3,000 rows, 3 resources" in str(outputs["progress"])
