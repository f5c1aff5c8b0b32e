"""DuckDB's connections."""

import subprocess
import sys

# DuckDB turns its progress bar on in an interactive session, which `python -c` is taken for.
PROGRAM = """
import duckdb
from pathlib import Path
from replay.logs.database import connect

duckdb.connect("log.duckdb").close()
stored = connect(Path("log.duckdb"))
for connection in duckdb.connect(), connect(), stored, stored.cursor():
    print(*connection.execute("SELECT current_setting('enable_progress_bar')").fetchone())
"""


def test_no_connection_draws_a_progress_bar(tmp_path):
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=tmp_path, text=True)
    duckdbs_own, *ours = printed.split()
    assert duckdbs_own == "True"
    assert ours == ["False"] * 3
