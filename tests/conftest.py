"""What holds for every test."""

import gc
import os
import shutil
from collections import defaultdict
from contextlib import nullcontext

import pytest

# As the command does. Threads inside a library would fight the other test processes.
gc.set_threshold(100_000)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Without keys, an S3 client would ask the machine's metadata service for some.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Turn ``quick_cases`` into ``slow`` marks, before ``-m`` selects by them."""
    tables = defaultdict(list)
    for item in items:
        if item.get_closest_marker("quick_cases"):
            tables[item.function].append(item)
    for cases in tables.values():
        (count,) = cases[0].get_closest_marker("quick_cases").args
        quick = {index * len(cases) // count for index in range(count)}
        for index, case in enumerate(cases):
            if index not in quick:
                case.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def loaded_logs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loaded")
    yield folder
    shutil.rmtree(folder)


@pytest.fixture(autouse=True)
def share_loaded_logs(request, loaded_logs):
    """The tests of reading load for themselves, and so does any that may patch the loader."""
    # Not at the top, since numpy must find the settings above when it is imported.
    from tests.shared_logs import sharing

    loads_itself = request.path.parent.name == "logs" or "monkeypatch" in request.fixturenames
    with nullcontext() if loads_itself else sharing(loaded_logs):
        yield
