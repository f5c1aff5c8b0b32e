"""A server's state or journal, opened after an edit."""

import json
import sqlite3
from contextlib import closing

import polars as pl
import pyarrow.parquet as pq
import pytest

import replay
from tests.serving.traffic import Traffic, loaded, server_of
from tests.support import budgets_of, refusal


@pytest.fixture
def files(theta, tmp_path):
    """The state and the journal of one server, whose budgets have changed once."""
    state, journal = tmp_path / "server.state", tmp_path / "campaign.db"
    with server_of("ulwe", theta, budgets_of(a=9, b=9, c=9), journal=journal) as server:
        Traffic().serve(server, 12)
        server.set_budgets([x | {"revenue": 3} for x in budgets_of(a=20, b=9, c=9)])
        server.save(state)
    return state, journal


def edit_setup(files, path, value):
    def edited(text):
        setup = holder = json.loads(text)
        for key in path[:-1]:
            holder = holder[key]
        holder[path[-1]] = value
        return json.dumps(setup)

    state, journal = files
    text = edited(pq.read_metadata(state).metadata[b"replay-server"])
    pl.read_parquet(state).write_parquet(state, metadata={"replay-server": text})
    with closing(sqlite3.connect(journal)) as db, db:
        (text,) = db.execute("SELECT json FROM setup").fetchone()
        db.execute("UPDATE setup SET json = ?", [edited(text)])


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        (("campaign", "horizon"), "6000", "`campaign.horizon`"),
        (("campaign", "explore"), 2, "`campaign.explore`"),
        (("campaign", "zone"), "Nowhere", "`campaign.zone`"),
        (("campaign", "budgets", "revenue"), [1.0], "`campaign.budgets.revenue` has length 1"),
        (("campaign", "budgets", "capacity", 1), -1, "`campaign.budgets.capacity[1]`"),
        (("campaign", "budgets", "default"), "z", "`campaign.budgets.default`"),
        (("campaign", "budgets", "caps"), [{"resources": ["z"], "capacity": 1}], "caps[0]`"),
        (("campaign", "earlier", 0, "click_cost"), [], "`campaign.earlier[0].click_cost`"),
        (("rules",), {"leaves": 5}, "`rules.leaves`"),
    ],
)
def test_a_damaged_setup_is_refused_with_its_file_field_and_remedy(files, path, value, words):
    edit_setup(files, path, value)
    for opening, file in zip((loaded, replay.Server.open), files, strict=True):
        message = refusal(opening, file)
        assert str(file) in message
        assert words in message
        assert "another copy" in message


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (pl.lit(1.5).alias("propensity"), "`rows[0].propensity`"),
        (pl.int_range(pl.len()).alias("resource"), "`rows[3].resource`"),
        (pl.lit([-1]).alias("eligible"), "`rows[0].eligible[0]`"),
        (pl.lit(None).alias("time"), "`rows[0].time`"),
        (pl.lit(0).alias("paid_as"), "lacks `paid_after` or `cost`"),
        (None, "lacks the column `ran_out`"),
    ],
)
def test_a_damaged_row_of_a_state_is_named(files, change, words):
    state, _ = files
    text, rows = pq.read_metadata(state).metadata[b"replay-server"], pl.read_parquet(state)
    rows = rows.drop("ran_out") if change is None else rows.with_columns(change)
    rows.write_parquet(state, metadata={"replay-server": text.decode()})
    assert words in refusal(loaded, state)


@pytest.mark.filterwarnings("error")
def test_a_server_that_had_the_calibrated_rules_goes_on_and_says_so_once(files):
    state, journal = files
    before = loaded(state)
    edit_setup(files, ("policy",), "ulwe:resolves=5,rules=calibrated")
    for opening, file in ((loaded, state), (replay.Server.open, journal)):
        with pytest.warns(UserWarning, match="ulwe:resolves=5,rules=tracking"):
            server = opening(file)
        with server:
            assert server.left == before.left
            assert server.log().equals(before.log())
    replay.Server.open(journal).close()
    replay.Server.load(state, "greedy", journal=":memory:").close()
