"""Each finding has one consequence, and no secret goes with it."""

import ast
import re
from typing import get_args

import numpy as np
import polars as pl
import pytest

import replay
from benchmarks.ordinary_logs import PAIR, plain
from replay.utils.addresses import scrubbed
from replay.utils.findings import DECLARED, Consequence, found
from tests.support import ROOT, evaluate, refusal

LOG = plain(np.random.default_rng(0), 2_000)


def test_what_is_declared_is_what_is_raised():
    trees = [ast.parse(path.read_text("utf-8")) for path in (ROOT / "replay").rglob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    raised = {
        name.value
        for call in nodes
        if isinstance(call, ast.Call)
        and re.search(r"^found$|findings.add$", ast.unparse(call.func))
        for first in call.args[:1]
        for name in ([first.body, first.orelse] if isinstance(first, ast.IfExp) else [first])
        if isinstance(name, ast.Constant)
    }
    assert len(raised) > 60
    assert raised <= set(DECLARED)
    assert set(DECLARED) <= {node.value for node in nodes if isinstance(node, ast.Constant)}
    with pytest.raises(KeyError):
        found("undeclared", "It has no consequence.")


def test_a_code_has_each_consequence_at_most_once():
    assert len({(each.code, each.consequence) for each in DECLARED.values()}) == len(DECLARED)
    assert all(each.answer for each in DECLARED.values() if each.consequence == "withhold")


def test_the_docs_have_each_declaration_under_its_consequence():
    _, *sections = (ROOT / "docs" / "findings.md").read_text("utf-8").split("\n## ")
    tables = {
        x.split()[0].lower(): re.findall(r"(?m)^\| (.*) \| (.*) \|$", x)[1:] for x in sections
    }
    assert set(tables) == set(get_args(Consequence))
    for consequence, rows in tables.items():
        declared = [each for each in DECLARED.values() if each.consequence == consequence]
        assert [when for _, when in rows] == [each.when for each in declared]
        for (code, _), each in zip(rows, declared, strict=True):
            assert code == f"`{each.code}`" or each.note or each.code == "invalid_rows"


def test_all_open_questions_come_in_one_message():
    sizes = pl.int_range(pl.len()) % 9 + 2
    log = LOG.drop("propensity").with_columns(
        revenue=pl.col("click") * sizes, win_price=sizes, weight=sizes
    )
    message = refusal(evaluate, log, PAIR, budgets=[{"resource": "a", "revenue": 3, "fee": 1}])
    asked = ["--propensity", "--weight", "--cost win_price", "--reward revenue", "'fee'", "for 'b'"]
    assert [each for each in asked if each not in message] == []


def test_a_withheld_answer_has_no_figure_and_ranks_nothing():
    query = "SELECT * FROM log WHERE NOT (click = 1 AND resource = 'a' AND second(time) < 40)"
    report = evaluate(LOG, PAIR, query=query, baseline="a")
    assert report["b"].profit.value > report["a"].profit.value
    assert not re.search(r"\d|%", report.answer)
    assert {each.withheld_by for each in report.policies} == {"dropped_by_outcome"}
    assert re.search(r"(?s)\na †.*\nb †.*no verdict.*† Not ranked", str(report))


def test_a_policy_that_cannot_be_judged_is_not_ranked_first():
    log = LOG.with_columns(eligible=pl.lit("a|b|c"))
    budgets = [{"resource": name, "revenue": 9 if name == "c" else 1} for name in "abc"]
    report = evaluate(log, {"c": "fixed:resource=c"} | PAIR, budgets=budgets, baseline="b")
    assert report["c"].profit.value > report["a"].profit.value
    assert [each.withheld_by for each in report.policies] == ["no_support", None, None]
    assert "There is no verdict on c." in report.answer
    assert len(re.findall(r"\bc\b", report.answer)) == 1
    assert re.search(r"(?s)\na .*\nc † .*\nbenchmark", str(report))


@pytest.mark.parametrize(
    ("text", "left"),
    [
        ("rates:file=https://me:pw@host/r.csv?Signature=s", "rates:file=https://host/r.csv"),
        ("Policy 's3://key:a/b@bucket/r.csv' fails.", "Policy 's3://bucket/r.csv' fails."),
        ("mine.py:Mine:api_key=abc,depth=2", "mine.py:Mine:api_key=...,depth=2"),
        ("sql:CASE WHEN token = 1 THEN 'a' END", "sql:CASE WHEN token = 1 THEN 'a' END"),
    ],
)
def test_credentials_are_taken_out_of_any_text(text, left):
    assert scrubbed(text) == str(replay.InputError(text)) == left


def test_a_secret_in_a_policy_reaches_no_output(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from tests.support import Always\n"
        "class Mine(Always):\n"
        "    def __init__(self, source):\n"
        "        self.answer = [1, 0]\n"
    )
    spec = f"{tmp_path / 'mine.py'}:Mine:source=https://me:SECRET@models.invalid/m?sig=SECRET"
    outputs = {name: tmp_path / name for name in ("json", "html", "trace")}
    report = evaluate(LOG.head(300), ["logged", spec], baseline=spec, **outputs)
    names = str(pl.read_parquet(outputs["trace"])["policy"].unique().to_list())
    for text in (
        str(report),
        names,
        outputs["json"].read_text(),
        outputs["html"].read_text("utf-8"),
    ):
        assert "SECRET" not in text
    assert "models.invalid/m" in names


@pytest.mark.slow
def test_no_customer_is_named(tmp_path):
    who = pl.format("SECRET{}", pl.int_range(pl.len()) % 30)
    log = LOG.with_columns(contact=who + "@example.com", full_name=who, user_id=who)
    tiers = log.select("user_id", tier=pl.col("user_id").str.len_chars()).unique().sort("user_id")
    theta = replay.fit_theta(log, features_from=tiers.head(25), workspace=tmp_path)
    assert list(theta.features) == ["tier"]
    assert "SECRET" not in str(theta.to_dict()) + reopened_json(tmp_path)
    for clicks in (log.select("user_id").head(3), pl.DataFrame({"user_id": ["SECRET-other"]})):
        assert "SECRET" not in refusal(evaluate, log, PAIR, clicks=clicks, join_on="user_id")
    for kind in ("INTEGER", "DATE"):
        query = f"SELECT *, user_id::{kind} AS x FROM log"
        assert "SECRET" not in refusal(evaluate, log, PAIR, query=query)
    assert replay.check(log, features="contact").mapping["features"] == "contact"


def reopened_json(workspace):
    return replay.evaluate(None, PAIR, workspace=workspace, replicates=2, jobs=1).to_json()
