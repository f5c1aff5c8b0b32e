"""A user's rates, scores, SQL and functions, against hand calculations and each other."""

import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import replay
from tests.logs.support import real_log
from tests.support import NAMES, RATES, budgets_of, evaluate, make_log, refusal, warnings_of

LOG = make_log().with_columns(age=np.random.default_rng(1).integers(18, 80, 3_000))
LEFT = (LOG["side"] == "left").to_numpy()
TRUE_RATES = pl.DataFrame(RATES[1 - LEFT], list(NAMES), orient="row")
RULE = "CASE WHEN side = 'left' THEN 'a' WHEN age > 40 THEN 'c' END"


def by_rule(rows):
    left, old = pl.col("side") == "left", pl.col("age") > 40
    return rows.select(pl.when(left).then(pl.lit("a")).when(old).then(pl.lit("c"))).to_series()


def ips_of(choices, log=LOG):
    return (log["click"] / log["propensity"]).filter(log["resource"] == pl.Series(choices)).sum()


def clicks_of(policy, log=LOG, **options):
    return evaluate(log, {"mine": policy}, estimator="ips", **options)["mine"].clicks.value


def offers_of(policy, log, tmp_path, **options):
    """Each replayed row's resource, or None."""
    evaluate(log, {"mine": policy}, trace=tmp_path / "trace.parquet", replicates=2, **options)
    return pl.read_parquet(tmp_path / "trace.parquet")["resource"].cast(pl.String)


@pytest.mark.slow
def test_a_table_its_sql_and_its_function_give_one_report(tmp_path):
    (tmp_path / "rule.sql").write_text(f"-- whom to mail\r\n{RULE};\r\n", "utf-16")
    (tmp_path / "rule.py").write_text(
        "def choose(rows, age=40):\n"
        "    return ['a' if s == 'left' else 'c' if x > age else None\n"
        "            for s, x in zip(rows['side'], rows['age'])]\n"
    )
    forms = [by_rule(LOG), f"sql:{RULE}", f"sql:file={tmp_path / 'rule.sql'}", by_rule]
    options = {"budgets": budgets_of(a=150, b=None, c=None), "history": 0.2}
    reports = [
        evaluate(LOG, {"mine": form, "logged": "logged"}, **options).to_dict()
        for form in [*forms, f"{tmp_path / 'rule.py'}:choose"]
    ]
    assert all(each == reports[0] for each in reports)
    assert clicks_of(f"sql:{RULE}") == pytest.approx(ips_of(by_rule(LOG)))
    swept = evaluate(LOG, f"{tmp_path / 'rule.py'}:choose", sweep="age=40,99", estimator="ips")
    expected = ips_of(by_rule(LOG)), ips_of(np.where(LEFT, "a", ""))
    assert [point.profit.value for point in swept.sweep] == pytest.approx(expected)


def test_a_function_may_give_probabilities_or_a_polars_expression():
    def halves(rows):
        return {"a": np.full(len(rows), 0.5), "c": np.full(len(rows), 0.5)}

    assert clicks_of(halves) == pytest.approx((ips_of(["a"] * 3_000) + ips_of(["c"] * 3_000)) / 2)
    assert clicks_of(lambda rows: pl.lit("b")) == pytest.approx(ips_of(["b"] * 3_000))


def test_a_rule_that_draws_at_random_follows_the_seed():
    rule = "sql:CASE WHEN random() < 0.5 THEN 'a' END"
    assert clicks_of(rule) == clicks_of(rule) != clicks_of(rule, seed=1)


@pytest.mark.quick_cases(5)
@pytest.mark.parametrize(
    ("policy", "words"),
    [
        ("sql:resource", "'resource', which is the logged resource"),
        ("sql:CASE WHEN CLICK = 1 THEN 'a' END", "'click', which is the logged outcome"),
        ("sql:if(propensity > 0.2, 'a', 'b')", "which is the logged propensity"),
        ("scores:column=click,resource=a", "which is the logged outcome"),
        (lambda rows: rows["resource"], "which is the logged resource"),
        ("sql:CASE WHEN agee > 3 THEN 'a' END", "It can read 'age', 'side'"),
        ("sql:'z'", "row 1: 'z' is not a resource"),
        ("sql:SELECT 'a'", "not valid SQL"),
        ("sql:'a' FROM read_csv('x.csv')", "more than an expression"),
        ("sql:'a'; SELECT 1", "more than an expression"),
        ("sql:if(age > avg(age) OVER (), 'a', 'b')", "looks at other rows"),
        ("sql:if(age > (SELECT median(age) FROM customers), 'a', 'b')", "looks at other rows"),
        ("sql:max(side)", "looks at other rows"),
        ("sql:file=none.sql", "there is no file"),
        (lambda rows: np.where(rows["age"] >= rows["age"].sort()[-300], "a", "b"), "fewer rows"),
        (lambda rows: "a", "one answer for each row"),
        (lambda rows: 1 / 0, "ZeroDivisionError"),
        ("rates", "must be written rates:prefix="),
        ("rates:prefix=p_", "needs columns such as 'p_a', 'p_b', 'p_c'"),
        ("scores:column=age", "not clear which of 'a', 'b', 'c'"),
        ("scores:column=side,resource=a", "must hold numbers"),
        ("scores:column=age,resource=z", "'z' is not a resource"),
        (replay.Rates(TRUE_RATES * 5), "It must be from 0 to 1"),
        (replay.Rates(TRUE_RATES.drop("b")), "there is no rate for 'b'"),
        (replay.Scores({"a": np.full(3_000, np.inf)}), "a score is inf"),
        (replay.Rates(TRUE_RATES.to_numpy()), "order is in doubt"),
        (TRUE_RATES["a"], "replay.Scores"),
    ],
)
def test_a_bad_rule_or_model_names_its_fault(policy, words):
    assert words in refusal(clicks_of, policy)


@pytest.mark.slow
def test_rates_become_profit_by_the_budgets_in_every_form(tmp_path):
    budgets = [{"resource": k, "revenue": r} for k, r in {"a": 1, "b": 2.5, "c": 1.5}.items()]
    best = NAMES[(TRUE_RATES.to_numpy() * [1, 2.5, 1.5]).argmax(axis=1)]
    TRUE_RATES.write_csv(tmp_path / "rates.csv", separator=";", decimal_comma=True)
    # The column p_b is constant, so it is no feature.
    log = LOG.with_columns(TRUE_RATES.rename(lambda name: f"p_{name}"))
    forms = [
        replay.Rates(TRUE_RATES),
        replay.Rates(TRUE_RATES.to_pandas()),
        replay.Rates(
            lambda rows: dict(zip(NAMES, RATES[(rows["side"] == "right").cast(int)].T, strict=True))
        ),
        "rates:prefix=p_",
        f"rates:file={tmp_path / 'rates.csv'}",
    ]
    for form in forms:
        assert clicks_of(form, log, budgets=budgets) == pytest.approx(ips_of(best))
    found = clicks_of("rates:prefix=p_", log, budgets=budgets, features="age")
    assert found == pytest.approx(ips_of(best))


def test_a_column_that_gives_away_the_click_is_no_score():
    log = LOG.with_columns(score=pl.col("click") * 0.5 + 0.1)
    for options in ({}, {"features": "age"}):
        message = refusal(clicks_of, "scores:column=score,resource=a", log, **options)
        assert "gives away the click" in message


@pytest.mark.parametrize("kind", [LogisticRegression, LinearRegression])
def test_an_estimator_for_each_resource(kind):
    log = LOG.with_columns(left=LEFT * 1.0).drop("side")
    inputs = log.select("left", "age").to_pandas()
    own = {name: (log["resource"] == name).to_numpy() for name in NAMES}
    models = {
        name: kind().fit(inputs[rows], log["click"].filter(rows)) for name, rows in own.items()
    }
    expected = ips_of(np.where(LEFT, "a", "c"))
    assert clicks_of(replay.Scores(models), log) == pytest.approx(expected)


def test_no_offer_is_made_on_a_score_that_is_missing_or_not_above_the_defaults(tmp_path):
    scores = {"a": np.tile([2.0, -1, np.nan, 3], 750), "b": np.tile([1.0, 0, 0, 4], 750)}
    plain = offers_of(replay.Scores(scores), LOG, tmp_path)
    assert plain.head(4).to_list() == ["a", None, None, "b"]
    against = offers_of(
        replay.Scores(scores | {"c": np.full(3_000, 2.5)}), LOG, tmp_path, default="c"
    )
    assert against.head(4).to_list() == ["c", "c", "c", "b"]
    notes = " ".join(evaluate(LOG, replay.Scores(scores)).notes)
    assert "no scores for 'c'" in notes
    assert "lacks 750 scores" in notes


def scored_log(rows, seed=0):
    rng = np.random.default_rng(seed)
    score, shown = rng.exponential(size=rows), rng.integers(2, size=rows)
    click = rng.random(rows) < 0.1 + 0.1 * shown * score
    columns = {"score": score, "resource": np.array(["none", "mail"])[shown], "click": click}
    return pl.DataFrame(columns).with_columns(propensity=0.5)


def mailed(log, tmp_path, capacity, **options):
    budgets = budgets_of("impressions", mail=capacity, none=None)
    offers = offers_of(
        "scores:column=score", log, tmp_path, budgets=budgets, default="none", **options
    )
    return (offers == "mail").to_numpy()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("history", [0, 0.2])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_limit_lasts_the_window_and_goes_to_the_top_scores(history, unit, tmp_path):
    log = scored_log(20_000).with_columns(pl.col("score") * unit)
    chosen = mailed(log, tmp_path, 1_000, history=history)
    scores = log["score"].to_numpy()[-len(chosen) :]
    assert scores[chosen].sum() > 0.97 * np.sort(scores)[-1_000:].sum()
    assert [part.sum() for part in np.split(chosen, 4)] == pytest.approx([250] * 4, rel=0.2)


def test_tied_scores_are_paced_too(tmp_path):
    chosen = mailed(scored_log(8_000).with_columns(score=1.0), tmp_path, 800)
    assert [part.sum() for part in np.split(chosen, 4)] == pytest.approx([200] * 4, rel=0.2)


@pytest.mark.slow
def test_no_choice_depends_on_later_scores(tmp_path):
    log = scored_log(4_000)
    later = log.with_columns(pl.col("score") * np.where(np.arange(4_000) < 3_000, 1, 50))
    first, second = (mailed(each, tmp_path, 300, history=0.25) for each in (log, later))
    assert np.array_equal(first[:2_000], second[:2_000])
    assert not np.array_equal(first, second)


@pytest.mark.slow
def test_scores_are_replayed_near_what_they_earn_live(tmp_path):
    scenario = "features:rows=30000,click_rate=0.3,strength=0.5,budgets=tight"
    policy = {"mine": replay.Scores(lambda x: {"offer-1": x["x1"] + 1, "offer-2": x["x2"] + 1})}
    live = replay.simulate(scenario, policy, output=tmp_path / "logs.parquet", replicates=8, jobs=1)
    options = {"budgets": tmp_path / "budgets.csv", "history": 0.2, "replicates": 20}
    replayed = evaluate(tmp_path / "logs.parquet", policy, **options)["mine"].profit
    assert replayed.low < live["mine"].profit.value < replayed.high
    assert replayed.value == pytest.approx(live["mine"].profit.value, rel=0.03)


def test_on_hillstrom_a_budget_sweep_follows_the_gain_curve():
    log = pl.read_csv(real_log("hillstrom/hillstrom.csv"), infer_schema_length=None).drop(
        "conversion", "spend"
    )
    start, mail, control = len(log) // 2, "Womens E-Mail", "No E-Mail"
    inputs = log.select("recency", "history", "mens", "womens", "newbie").to_pandas()
    fits = {}
    for name in (mail, control):
        rows = np.flatnonzero(log["segment"][:start] == name)
        fits[name] = LinearRegression().fit(inputs.iloc[rows], log["visit"][rows])
    uplift = (fits[mail].predict(inputs) - fits[control].predict(inputs))[start:]
    ranked = log[start:][np.argsort(-uplift)]

    def gain(count):
        visits = dict(ranked[:count].group_by("segment").agg(pl.mean("visit")).rows())
        return count * (visits[mail] - visits[control])

    report = evaluate(
        log,
        replay.Scores(fits),
        budgets=budgets_of("impressions", **{mail: 4_000, control: None, "Mens E-Mail": None}),
        sweep="budget=1,2,4,6",
        default=control,
        action="segment",
        click="visit",
        propensity="uniform",
        history=0.5,
        replicates=30,
    )
    for point in report.sweep:
        error = (point.lift.high - point.lift.low) / 4
        assert point.lift.value == pytest.approx(gain(int(4_000 * point.value)), abs=error)
    assert report.sweep[2].lift.low > report.sweep[0].lift.high


@pytest.mark.slow
def test_ulwe_starts_from_the_users_rates_and_learns_where_they_are_wrong(tmp_path):
    log = make_log(8_000)
    left = (log["side"] == "left").to_numpy()
    log = log.with_columns(p_a=np.where(left, 0.3, 0.05), p_b=0.5, p_c=np.where(left, 0.05, 0.2))
    offers = offers_of("ulwe:rates=p_", log, tmp_path, history=0.2, features="side")
    right = (offers == pl.Series(np.where(log["side"] == "left", "a", "c"))[1_600:]).to_numpy()
    assert offers[0] == "b"
    assert right[-1_000:].mean() > 0.9


def test_a_table_of_rates_runs_with_its_remedy_in_the_answer_and_the_remedy_works():
    log = LOG.with_columns(pl.lit(1).alias("x"))
    rates = TRUE_RATES * 0.93
    mistaken = evaluate(log, {"mine": rates, "logged": "logged"})
    assert "rates_as_probabilities" in warnings_of(mistaken)
    assert "replay.Rates" in mistaken.answer
    assert mistaken["mine"].withheld_by == "rates_as_probabilities"
    assert clicks_of(replay.Rates(rates)) == pytest.approx(ips_of(np.where(LEFT, "a", "c")))
    for choice in (TRUE_RATES / TRUE_RATES.sum_horizontal(), {"a": np.where(LEFT, 0.25, 0.0)}):
        assert "rates_as_probabilities" not in warnings_of(evaluate(LOG, {"mine": choice}))


def test_a_sweep_says_when_a_table_cannot_use_more_budget():
    budgets = budgets_of("impressions", a=2_000, b=None, c=None)
    text = repr(evaluate(LOG, {"mine": by_rule(LOG)}, budgets=budgets, sweep="budget=1,2"))
    assert "mine: it cannot use more budget than 1×" in text
    assert "adds 0" not in text


def test_a_module_called_sql_or_scores_is_still_a_plug_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for module in ("sql", "scores"):
        (tmp_path / f"{module}.py").write_text("def Mine(rows):\n    return ['b'] * len(rows)\n")
        assert clicks_of(f"{module}:Mine") == pytest.approx(ips_of(["b"] * 3_000))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("saved", ["frame", "parquet", "csv"])
def test_rules_get_whole_numbers_and_flags_as_the_log_has_them(saved, tmp_path):
    log = LOG.with_columns(store_id=pl.col("age") % 5, is_left=LEFT)
    if saved != "frame":
        getattr(log, f"write_{saved}")(source := tmp_path / f"log.{saved}")
    chosen = (log["age"] // 10 == 3) & (log["store_id"] > 1) & log["is_left"]
    rules = [
        "sql:CASE WHEN age // 10 = 3 AND store_id > 1 AND is_left = 'true' THEN 'a' END",
        lambda x: np.where(
            (x["age"].cast(str).str.head(1) == "3") & x["store_id"].is_in([2, 3, 4]) & x["is_left"],
            "a",
            "-",
        ),
    ]
    for rule in rules:
        found = clicks_of(rule, log if saved == "frame" else source)
        assert found == pytest.approx(ips_of(np.where(chosen, "a", "")))


def test_score_files_as_people_save_them(tmp_path):
    scores = pl.DataFrame({"a": np.where(LEFT, 0.5, np.nan)}).to_pandas()
    scores.to_csv(tmp_path / "indexed.csv", na_rep="NA")
    scores.to_csv(tmp_path / "dashes.csv", index=False, na_rep="-")
    scores.sample(frac=1, random_state=0).to_csv(tmp_path / "shuffled.csv")
    for name in ("indexed", "dashes"):
        found = clicks_of(f"scores:file={tmp_path / name}.csv")
        assert found == pytest.approx(ips_of(np.where(LEFT, "a", "")))
    assert "out of order" in refusal(clicks_of, f"scores:file={tmp_path / 'shuffled.csv'}")


@pytest.mark.parametrize(
    "policy", ["sql:if(side = 'Left', 'a', NULL)", replay.Scores(TRUE_RATES * -1)]
)
def test_a_policy_that_makes_no_offer_is_told_so_and_not_to_log_more(policy):
    report = evaluate(LOG, {"mine": policy, "logged": "logged"})
    assert report.warnings[0].code == "no_offers"
    assert "Log more" not in repr(report)
