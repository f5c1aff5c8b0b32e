"""A shared load must never stand in for a different one."""

from unittest import mock

import polars as pl

from replay.logs.options import LogOptions
from tests.logs.support import load
from tests.shared_logs import key_of
from tests.support import make_log

LOG = make_log(200)


def test_an_equal_log_is_not_read_again_and_has_the_same_rows():
    load(LOG)
    with mock.patch("replay.logs.store.load.open_raw", side_effect=AssertionError):
        again = load(make_log(200))
    assert again.shown == LOG["resource"].to_list()
    assert again.batch.click.tolist() == LOG["click"].to_list()


def test_any_difference_gives_another_key():
    logs = [
        LOG,
        LOG.reverse(),
        LOG.head(199),
        LOG.rename({"side": "hand"}),
        LOG.cast({"click": pl.Int8}),
        LOG.with_columns(click=1 - pl.col("click")),
    ]
    options = [LogOptions(), LogOptions(features="none"), LogOptions(keep=("side",))]
    assert len({key_of(log, each) for log in logs for each in options} - {None}) == 18


def test_files_and_other_tables_are_always_read(tmp_path):
    assert key_of(tmp_path / "log.csv", LogOptions()) is None
    assert key_of(LOG, LogOptions(clicks="clicks.csv")) is None
    assert key_of(LOG, LogOptions(features_from=LOG, key="side")) is None
