"""Rules and functions see the user's own table, however it comes."""

import json
import tempfile
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import replay
from replay.evaluation.scope import scope_of
from replay.logs.options import LogOptions
from replay.logs.store.log import Log
from replay.logs.store.workspace import Workspace
from replay.policies.customers import Customers
from replay.policies.precomputed import Precomputed
from replay.policies.sql_rule import SqlRule
from replay.policies.working_out import Answers
from tests.support import evaluate, refusal

ROWS, ZONE = 60, "America/New_York"
# The clocks went forward at 7:00 UTC on 10 March.
MOMENTS = [datetime(2024, 3, day, 23, 30, tzinfo=UTC) for day in (8, 9, 10, 11)]
NANOSECONDS = pl.Series([1_700_000_000_000_000_001, 1_700_000_000_000_000_002, 0])
WORDS = ["2.1", "2.10", "", " x", "x", "true", "TRUE", "20%", "007", "7", "NA", "e\u0301", "é"]
# Each type's awkward values, and conditions on a column {0} that tell them apart.
TYPES = {
    "text": (pl.Series(WORDS), ["{0} = '2.10'", "{0} = ''", "length({0}) = 2", "{0} < '7'"]),
    "digits": (pl.Series(["1", "02", "10", "9"]), ["{0} < '2'", "{0} LIKE '0%'"]),
    "text flags": (pl.Series(["true", "false"]), ["{0} = 'true'", "length({0}) = 5"]),
    "category": (pl.Series(["1.0", "1", " b"], dtype=pl.Categorical), ["{0} = '1'", "{0} = ' b'"]),
    "enum": (pl.Series(["s", "m"], dtype=pl.Enum(["s", "m", "l"])), ["{0} = 'm'"]),
    "flag": (pl.Series([True, False]), ["{0}", "{0}::VARCHAR = 'false'"]),
    "int8": (pl.Series([-128, 3, 127], dtype=pl.Int8), ["{0} // 2 = 1", "{0} < 0"]),
    "int64": (pl.Series([2**62 + 1, 2**62 + 2, -5]), ["{0} % 2 = 1"]),
    "uint64": (pl.Series([2**64 - 1, 2**64 - 2, 0], dtype=pl.UInt64), ["{0} % 2 = 1"]),
    "float32": (pl.Series([9.99, 19.99, 0.1], dtype=pl.Float32), ["{0} >= 19.99", "{0} = 0.1"]),
    "float64": (
        pl.Series([np.nan, np.inf, -0.0, 0.1 + 0.2, 0.3, 3.0]),
        ["{0} > 5", "isnan({0})", "{0} = 0.3", "{0}::VARCHAR IN ('3.0', '-0.0')"],
    ),
    "decimal": (
        pl.Series([Decimal("0.10"), Decimal("12345678901234567.89")], dtype=pl.Decimal(20, 2)),
        ["{0} * 3 = 0.3", "{0}::VARCHAR LIKE '%.89'"],
    ),
    "date": (pl.Series([date(2024, 2, 29), date(1969, 12, 31)]), ["dayofweek({0}) = 4"]),
    "time": (pl.Series([time(0, 0), time(18, 5, 0, 1)]), ["{0}::TIME > TIME '18:05'"]),
    "local": (
        pl.Series(MOMENTS).dt.replace_time_zone(None).cast(pl.Datetime("ms")),
        ["day({0}) > 9"],
    ),
    "zoned": (pl.Series(MOMENTS).dt.convert_time_zone(ZONE), ["hour({0}) = 18"]),
    "duration": (pl.Series([timedelta(hours=25), timedelta(0)]), ["{0} > INTERVAL 1 HOUR"]),
    "bytes": (pl.Series([b"\xff\x00", b"a"]), ["octet_length({0}) = 2"]),
    "list": (pl.Series([[1, 10], [], [2]]), ["list_contains({0}, 10)", "len({0}) = 0"]),
    "struct": (
        pl.Series(
            [
                {"v": "2.10", "in": {"n": 1}},
                {"v": None, "in": None},
                {"v": "2.1", "in": {"n": None}},
            ]
        ),
        ["{0}.v = '2.10'", "{0} IS NULL", '{0}."in" IS NULL', "{0}['in']['n'] = 1"],
    ),
}


def log_with(seed, **columns):
    """Each column is drawn from its values and null."""
    rng = np.random.default_rng(seed)
    drawn = {
        name: values.clone().extend_constant(None, 1)[rng.integers(len(values) + 1, size=ROWS)]
        for name, values in columns.items()
    }
    roles = {"resource": ["a", "b"] * (ROWS // 2), "click": rng.integers(2, size=ROWS)}
    return pl.DataFrame(drawn | roles).with_columns(propensity=0.5)


def features_of(table):
    names = [name for name in table.columns if name not in ("resource", "click", "propensity")]
    nested = {"{0}.v", "{0}.in.n"}
    each = [
        sorted(x.format(n) for x in nested) if table[n].dtype == pl.Struct else [n] for n in names
    ]
    return [name for own in each for name in own]


def answers(log, source):
    asked = Answers(Precomputed("mine", "choices", source), scope_of(log, 0, None, 0, None))
    [batch] = log.batches(0, log.rows, asked.reader.columns)
    return [log.resources[k] for k in asked.of(Customers(batch.table, batch.source_row))]


def as_loaded(source, folder, ask, **options):
    with Workspace(folder / "workspace") as workspace:
        return ask(workspace.load(source, LogOptions(**options)))


def table_of(log):
    return next(log.batches(0, log.rows, list(log.features))).table


def by_duckdb(table, expression):
    with duckdb.connect() as connection:
        connection.execute(f"SET TimeZone = '{ZONE}'")
        connection.register("own", table.to_arrow())
        return [each for (each,) in connection.sql(f"SELECT {expression} FROM own").fetchall()]


@st.composite
def tables_and_rules(draw):
    kinds = draw(st.lists(st.sampled_from(list(TYPES)), min_size=3, max_size=3))
    table = log_with(
        draw(st.integers(0, 99)), **{f"x{k}": TYPES[x][0] for k, x in enumerate(kinds)}
    )
    tests = [draw(st.sampled_from(TYPES[x][1])).format(f"x{k}") for k, x in enumerate(kinds)]
    odd = " + ".join(f"coalesce({each}, {draw(st.booleans())})::INTEGER" for each in tests)
    return table, f"CASE WHEN ({odd}) % 2 = 1 THEN 'a' ELSE 'b' END"


def check_every_way_in(table, rule):
    right, features = by_duckdb(table, rule), features_of(table)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table.write_parquet(folder / "log.parquet")
        for source in (table, folder / "log.parquet", table.iter_slices(7)):
            offers = as_loaded(
                source, folder, lambda log: answers(log, SqlRule(rule)), features=features
            )
            assert offers == right
        theta = folder / "theta.json"
        replay.fit_theta(
            table, history=1, features=features, workspace=folder / "kept", output=theta
        )
        with Workspace(folder / "kept") as workspace:
            assert answers(workspace.current()[0], SqlRule(rule)) == right
        with replay.Server(f"sql:{rule}", theta, horizon=ROWS, explore=0) as server:
            customers = table.drop("resource", "click", "propensity")
            decisions = [server.choose(each) for each in customers.to_dicts()]
            assert [each.resource for each in decisions] == right
            for each in decisions:
                server.learn(each.id, click=False)
            assert by_duckdb(server.log(), rule) == right


@pytest.mark.slow
@settings(max_examples=3, derandomize=True, deadline=None, database=None)
@given(tables_and_rules())
def test_a_rule_offers_what_duckdb_does_on_the_same_table(drawn):
    check_every_way_in(*drawn)


@pytest.mark.slow
@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(tables_and_rules())
def test_a_rule_offers_what_duckdb_does_on_many_tables(drawn):
    check_every_way_in(*drawn)


def every_type():
    table = log_with(0, **{f"x{k}": values for k, (values, _) in enumerate(TYPES.values())})
    tests = [x.format(f"x{k}") for k, (_, own) in enumerate(TYPES.values()) for x in own]
    return table, tests


@pytest.mark.slow
def test_one_rule_over_every_type():
    table, tests = every_type()
    odd = " + ".join(f"coalesce({each}, false)::INTEGER" for each in tests)
    check_every_way_in(table, f"CASE WHEN ({odd}) % 2 = 1 THEN 'a' ELSE 'b' END")


@pytest.mark.parametrize("query", [None, "SELECT * FROM log"])
def test_a_function_gets_every_column_as_it_came(query, tmp_path):
    table, _ = every_type()
    fine = NANOSECONDS.cast(pl.Datetime("ns"))
    table = table.with_columns(log_with(1, fine=fine)["fine"])
    features = features_of(table)
    found = as_loaded(table, tmp_path, table_of, features=features, query=query)
    own = table.drop("resource", "click", "propensity")
    if query:  # DuckDB gives such times in microseconds
        own = own.cast({pl.Datetime("ms"): pl.Datetime("us")})
    struct = f"x{len(TYPES) - 1}"
    assert found[struct].to_list() == own[struct].to_list()
    assert_frame_equal(found.select(own.columns).drop(struct), own.drop(struct), check_exact=True)


@pytest.mark.slow
def test_a_query_computes_what_duckdb_does_on_the_same_table(tmp_path):
    table, tests = every_type()
    computed = ", ".join(f"{each} AS t{k}" for k, each in enumerate(tests))
    names = [f"t{k}" for k in range(len(tests))]
    query = f"SELECT resource, click, propensity, {computed} FROM log"
    found = as_loaded(table, tmp_path, table_of, features=names, query=query)
    for name, each in zip(names, tests, strict=True):
        assert found[name].to_list() == by_duckdb(table, each), each


@pytest.mark.slow
def test_a_text_file_gives_the_table_that_duckdb_reads_from_a_clean_copy(tmp_path):
    columns = {
        "whole": pl.Series([1_000, -3, 25]),
        "round": pl.Series([1.0, 2.0]),
        "flag": pl.Series([True, False]),
        "hash": pl.Series([2**62 + 1, 2**62 + 2]),
        "code": pl.Series(["007", "7"]),
        "born": pl.Series([date(1990, 2, 28), date(2001, 12, 13)]),
    }
    table = log_with(0, **columns)
    table.write_csv(tmp_path / "clean.csv")
    right = duckdb.sql(f"SELECT {', '.join(columns)} FROM '{tmp_path / 'clean.csv'}'").pl()
    saved = table.with_columns(
        pl.col("whole").cast(str).replace("1000", "1 000").fill_null("NA"),
        pl.col("flag").cast(str).str.to_uppercase(),
        pl.col("code") + " ",
        pl.col("born").dt.to_string("%d/%m/%Y"),
    )
    saved.write_csv(tmp_path / "saved.csv", separator=";", decimal_comma=True)
    for name in ("clean.csv", "saved.csv"):
        found = as_loaded(tmp_path / name, tmp_path, table_of, features=list(columns))
        assert_frame_equal(found, right, check_exact=True)


def test_json_keeps_its_quotes_and_its_objects(tmp_path):
    struct, _ = TYPES["struct"]
    table = log_with(0, ctx=struct.head(1), version=pl.Series(["2.1", "2.10"]), n=pl.Series([1, 2]))
    (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, table.to_dicts())))
    found = as_loaded(tmp_path / "log.jsonl", tmp_path, table_of, features=features_of(table))
    assert found.select("ctx", "version", "n").to_dicts() == table[:, :3].to_dicts()


def timed_log(zones):
    start = datetime(2024, 3, 8, tzinfo=UTC)
    times = pl.Series([start + timedelta(minutes=97 * k) for k in range(ROWS)])
    local = [times.dt.convert_time_zone(zones[k % len(zones)])[k] for k in range(ROWS)]
    return local, log_with(0).with_columns(time=pl.Series([each.isoformat() for each in local]))


@pytest.mark.slow
@pytest.mark.parametrize("zone", [ZONE, "Asia/Kathmandu"])
def test_the_hour_is_local_on_both_sides_of_a_clock_change(zone, tmp_path):
    local, table = timed_log([zone])
    table.write_csv(tmp_path / "log.csv")
    query = "SELECT *, hour(time) AS hr FROM log"

    def hours(log: Log):
        return table_of(log)["hr"].to_list(), log.times(np.arange(ROWS)).local.tolist()

    found, calendar = as_loaded(tmp_path / "log.csv", tmp_path, hours, query=query)
    assert found == [each.hour for each in local]
    assert calendar == [each.replace(tzinfo=None) for each in local]
    rule = SqlRule("CASE WHEN hour(time) >= 18 THEN 'a' ELSE 'b' END")
    offers = as_loaded(
        tmp_path / "log.csv", tmp_path, lambda x: answers(x, rule), features=["time"]
    )
    assert offers == ["a" if each.hour >= 18 else "b" for each in local]


@pytest.mark.slow
def test_hours_in_several_zones_are_asked_about(tmp_path):
    local, table = timed_log([ZONE, "Europe/Paris"])
    table.write_csv(tmp_path / "log.csv")
    query = "SELECT *, hour(time) AS hr FROM log"
    assert "--timezone" in refusal(evaluate, tmp_path / "log.csv", "logged", query=query)
    found = as_loaded(tmp_path / "log.csv", tmp_path, table_of, query=query, timezone="UTC")
    assert found["hr"].to_list() == [each.astimezone(UTC).hour for each in local]
    assert "--timezone" in refusal(evaluate, tmp_path / "log.csv", "logged", features=["time"])
    two = log_with(0, here=TYPES["zoned"][0], there=pl.Series(MOMENTS))
    rule = "sql:CASE WHEN hour(here) > hour(there) THEN 'a' ELSE 'b' END"
    assert "timezone(" in refusal(evaluate, two, rule, features=["here", "there"])


def test_theta_tells_apart_what_floats_would_merge(tmp_path):
    columns = {
        "version": pl.Series(["2.1", "2.10"]),
        "hash": pl.Series([2**62 + 1, 2**62 + 2]),
        "size": pl.Series(["1", "2", "10"]),
    }
    kinds = as_loaded(log_with(0, **columns), tmp_path, lambda log: log.features)
    assert kinds == {"hash": "text", "size": "number", "version": "text"}
