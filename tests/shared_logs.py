"""Loading a log once, for all the tests that read it the same way.

A load takes longer than the replay of a small log, and most tests are about the replay.
"""

import hashlib
import shutil
from pathlib import Path
from unittest import mock

import polars as pl

from replay.logs.options import LogOptions
from replay.logs.store.workspace import Workspace
from tests.support import SAMPLE

# These name no other file or table, which could differ between two loads.
SELF_CONTAINED = {
    *("action", "click", "reward", "user", "time", "features", "propensity", "weight"),
    *("eligible", "page", "cost", "timezone", "seed", "keep", "needed"),
}


def sharing(folder):
    """A context in which each stored log is kept in ``folder``, and copied from there again."""
    load = Workspace.load

    def load_once(workspace, source, options=None):
        key = key_of(source, options or LogOptions())
        if key is None:
            return load(workspace, source, options)
        kept = folder / key
        if not kept.exists():
            log = load(workspace, source, options)
            shutil.copy(log.path, kept)
            return log

        def copy(source, options, target, *_):
            shutil.copy(kept, target)
            return True

        with mock.patch("replay.logs.store.load.build", copy):
            return load(workspace, source, options)

    return mock.patch.object(Workspace, "load", load_once)


def key_of(source, options):
    """The same for two loads only if they must store the same log. None where that is open."""
    given = set(options.unusual())
    if not given <= SELF_CONTAINED or options.propensity == "estimate":
        return None
    if isinstance(source, pl.DataFrame) and pl.Object not in source.dtypes:
        content = source.rechunk().write_ipc(None).getvalue()
    elif isinstance(source, Path) and source == SAMPLE:
        content = b"the sample"
    else:
        return None
    return hashlib.sha256(content + repr(options).encode()).hexdigest()
