"""A served rule or model makes the offers that it was scored on."""

import io
from contextlib import redirect_stdout

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeClassifier

import replay
from tests.support import NAMES, RATES, Always, budgets_of, evaluate, make_log, refusal

LOG = make_log(240).with_columns(age=np.random.default_rng(1).integers(18, 80, 240))
RATED = RATES[(LOG["side"] == "right").cast(int)] * (LOG["age"].to_numpy()[:, None] / 50)
LOG = LOG.with_columns(pl.DataFrame(RATED, [f"p_{name}" for name in NAMES], orient="row"))
BUDGETS = budgets_of("impressions", a=24, b=None, c=36)
CLASSIFIER = DecisionTreeClassifier().fit(
    LOG.select("age").to_pandas(), np.where(LOG["age"] > 60, "a", "b")
)
POLICIES = {
    "rates": "rates:prefix=p_",
    "scores": "scores:column=age,resource=a",
    "sql": "sql:CASE WHEN side = 'left' AND age > 50 THEN 'c' END",
    "function": lambda rows: np.where(rows["age"] > 70, "a", "b"),
    "Scores": replay.Scores(lambda rows: {"a": rows["age"] - 30, "c": 60 - rows["age"]}),
    "classifier": CLASSIFIER,
}
CUSTOMERS = LOG.drop("resource", "click", "propensity").to_dicts()


@pytest.fixture(scope="module")
def theta(tmp_path_factory):
    return replay.fit_theta(make_log(seed=5), workspace=tmp_path_factory.mktemp("theta"))


@pytest.mark.slow
@pytest.mark.parametrize("name", POLICIES)
def test_it_makes_the_same_offers_as_in_a_replay(name, theta, tmp_path):
    trace = tmp_path / "trace.parquet"
    evaluate(LOG, {"mine": POLICIES[name]}, theta=theta, budgets=BUDGETS, trace=trace)
    server = replay.Server(
        POLICIES[name], theta, BUDGETS, horizon=len(LOG), explore=0, journal=":memory:"
    )
    served = [server.choose(customer).resource for customer in CUSTOMERS]
    assert served == pl.read_parquet(trace)["resource"].cast(pl.String).to_list()
    assert len(set(served)) > 1


def test_ulwe_is_served_from_the_users_rates_and_goes_on_from_a_saved_state(theta, tmp_path):
    server = replay.Server("ulwe:rates=p_", theta, horizon=600, explore=0)
    customer = {"side": "left", "p_a": 0.01, "p_b": 0.3, "p_c": 0.1}
    offers = []
    for _ in range(100):
        offers.append((decision := server.choose(customer)).resource)
        server.learn(decision.id, click=decision.resource == "c")
    server.save(tmp_path / "state")
    assert offers[0] == "b"
    assert offers[-1] == replay.Server.load(tmp_path / "state").choose(customer).resource == "c"


def test_a_table_is_refused_and_so_is_a_customer_without_the_rules_feature(theta):
    for table in (LOG["resource"], replay.Rates(RATED), "scores:file=scores.csv"):
        assert "needs a log" in refusal(replay.Server, table, theta, horizon=9)
    server = replay.Server(POLICIES["sql"], theta, horizon=9)
    assert "It can read 'side'" in refusal(server.choose, {"side": "left"})
    assert server.choose({"side": "left", "age": 70}).id == 0


def test_a_model_of_integer_ids_is_served_as_it_was_fitted(tmp_path):
    log = make_log(600).with_columns(store_id=np.arange(600) % 3)
    model = make_pipeline(OneHotEncoder(handle_unknown="ignore"), DecisionTreeClassifier())
    model.fit(log.select("store_id").to_pandas(), NAMES[log["store_id"]])
    replay.fit_theta(log, workspace=tmp_path, output=tmp_path / "theta.json")
    for policy in (model, "sql:['a', 'b', 'c'][store_id + 1]"):
        server = replay.Server(policy, tmp_path / "theta.json", horizon=9, explore=0)
        offers = [server.choose({"side": "left", "store_id": k}).resource for k in range(3)]
        assert offers == list(NAMES)


FURTHER = [
    {"side": "left", "visits": 3, "member": True, "tier": "gold", "store_id": 1},
    {"side": "left", "visits": 4, "member": False, "tier": None, "store_id": 2},
    {"side": "left", "visits": None, "member": None, "tier": "tin", "store_id": None},
]


@pytest.mark.parametrize(
    ("policy", "offers"),
    [
        ("sql:CASE WHEN visits // 2 = 1 THEN 'a' ELSE 'b' END", "abb"),
        ("sql:CASE WHEN member::VARCHAR = 'true' THEN 'a' ELSE 'b' END", "abb"),
        ("sql:CASE WHEN tier = 'gold' THEN 'a' WHEN tier LIKE 't%' THEN 'c' ELSE 'b' END", "abc"),
        ("sql:coalesce(['a', 'b'][store_id], 'c')", "abc"),
        (lambda rows: ["a" if x is True else "b" for x in rows["member"]], "abb"),
    ],
)
def test_features_that_theta_lacks_keep_the_callers_types(policy, offers, theta):
    server = replay.Server(policy, theta, horizon=9, explore=0)
    assert "".join(server.choose(customer).resource for customer in FURTHER) == offers


def test_a_missing_score_makes_no_offer(theta):
    server = replay.Server("scores:column=uplift,resource=a", theta, horizon=9, explore=0)
    offers = [server.choose({"side": "left", "uplift": x}).resource for x in (None, 2, 0.5)]
    assert offers == [None, "a", "a"]


def test_a_learner_gets_further_features_as_in_a_replay(theta):
    class Listener(Always):
        def choose(self, arrival):
            print(dict(arrival.features))
            return self.answer

    with redirect_stdout(io.StringIO()) as heard:
        replay.Server(Listener([1, 0, 0]), theta, horizon=9).choose(FURTHER[0])
    expected = {"side": "left", "visits": 3.0, "member": 1.0, "tier": "gold", "store_id": "1"}
    assert heard.getvalue() == f"{expected}\n"


def test_the_servers_log_has_the_types_that_the_rule_was_served(tmp_path):
    theta = replay.fit_theta(LOG.drop("p_a", "p_b", "p_c"), workspace=tmp_path)
    server = replay.Server("uniform", theta, horizon=9)
    customers = pl.DataFrame(FURTHER).with_columns(age=pl.Series([30, 41, 52]))
    for customer in customers.to_dicts():
        server.learn(server.choose(customer).id, False)
    assert_frame_equal(server.log().select(customers.columns), customers)


def test_a_further_feature_may_change_its_type_between_customers(theta):
    server = replay.Server("uniform", theta, horizon=9)
    for number, mixed in [(1, True), (2.5, 3), (True, "x")]:
        server.learn(server.choose({"side": "left", "number": number, "mixed": mixed}).id, False)
    assert server.log()["number"].to_list() == [1, 2.5, 1]
    assert server.log()["mixed"].to_list()[1:] == ["3", "x"]
