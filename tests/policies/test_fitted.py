"""Real estimators, each against its own predictions on the user's frame."""

import lightgbm
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xgboost
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import replay
from replay.evaluation.scope import scope_of
from replay.logs.options import LogOptions
from replay.logs.store.workspace import Workspace
from replay.policies.customers import Customers, Scope
from replay.policies.fitted import Fitted
from replay.serving.customers import as_table, own_values
from tests.support import evaluate, refusal

ROWS = 600
_rng = np.random.default_rng(0)
LOG = pd.DataFrame(
    {
        "store": pd.Categorical(_rng.choice([30, 4, 12, 7], ROWS), [30, 12, 7, 4, 99]),
        "member": _rng.choice(np.array(["True", "False", np.nan], object), ROWS),
        "plan": pd.Categorical(_rng.choice(["x", "y", "z"], ROWS), ["z", "x", "y"]),
        "age group": _rng.integers(20, 70, ROWS),
        "resource": _rng.choice(["a", "b"], ROWS),
        "propensity": 0.5,
    }
)
_SCORE = 2 * LOG.store.isin([4, 30]) - 2 * (LOG.member == "True") + (LOG.plan == "y") - 0.5
LOG["click"] = _rng.binomial(1, 1 / (1 + np.exp(-_SCORE + (LOG["age group"] - 45) / 30)))
TEXT, BOOSTED = ["store", "member", "plan", "age group"], ["store", "plan", "age group"]
_LIGHT = {"max_depth": 2, "verbose": -1, "n_jobs": 1, "min_data_per_group": 10}


def encoded(*before):
    categories = make_pipeline(*before, OneHotEncoder(handle_unknown="ignore"))
    steps = (categories, ["store", "member", "plan"]), (StandardScaler(), [3])
    return make_pipeline(make_column_transformer(*steps), LogisticRegression())


def fit(model, columns):
    model.fit(LOG[columns], LOG.click)
    return model, columns, model.predict_proba(LOG[columns])[:, 1]


def light_booster():
    data = lightgbm.Dataset(LOG[BOOSTED], LOG.click)
    trained = lightgbm.train(_LIGHT | {"objective": "binary"}, data, 10)
    saved = lightgbm.Booster(model_str=trained.model_to_string())
    return saved, BOOSTED, trained.predict(LOG[BOOSTED])


def xg_booster():
    data = xgboost.DMatrix(LOG[BOOSTED], LOG.click, enable_categorical=True)
    trained = xgboost.train({"objective": "binary:logistic", "nthread": 1}, data, 5)
    return trained, BOOSTED, trained.predict(data)


def passed_to_a_booster():
    scaled = make_column_transformer((StandardScaler(), ["age group"]), remainder="passthrough")
    return make_pipeline(scaled.set_output(transform="pandas"), lightgbm.LGBMClassifier(**_LIGHT))


MODELS = {
    "pipeline": lambda: fit(encoded(), TEXT),
    "imputed": lambda: fit(encoded(SimpleImputer(strategy="most_frequent")), TEXT),
    "search": lambda: fit(GridSearchCV(encoded(), {"logisticregression__C": [1]}, cv=2), TEXT),
    "calibrated": lambda: fit(CalibratedClassifierCV(encoded(), cv=2), TEXT),
    "histogram": lambda: fit(HistGradientBoostingClassifier(max_iter=5), BOOSTED),
    "lightgbm": lambda: fit(lightgbm.LGBMClassifier(n_estimators=10, **_LIGHT), BOOSTED),
    "lightgbm booster": light_booster,
    "lightgbm in a pipeline": lambda: fit(passed_to_a_booster(), BOOSTED),
    "xgboost": lambda: fit(
        xgboost.XGBClassifier(n_estimators=5, n_jobs=1, enable_categorical=True), BOOSTED
    ),
    "xgboost booster": xg_booster,
}


@pytest.fixture(scope="module")
def ways_in(tmp_path_factory):
    """The scope and the customers from each kind of log, and as a server is given them."""
    folder, found = tmp_path_factory.mktemp("fitted"), {}
    LOG.to_parquet(folder / "log.parquet")
    LOG.to_csv(folder / "log.csv", index=False)
    sources = (
        LOG,
        pl.read_parquet(folder / "log.parquet"),
        folder / "log.parquet",
        folder / "log.csv",
    )
    for name, source in zip(("pandas", "polars", "parquet", "csv"), sources, strict=True):
        with Workspace(folder / name) as workspace:
            log = workspace.load(source, LogOptions())
            [batch] = log.batches(0, ROWS, TEXT)
            customers = Customers(batch.table, batch.source_row)
            found[name] = scope_of(log, 0, None, 0, source), customers
    served = as_table([own_values(each) for each in LOG[TEXT].to_dict("records")], log.own_types)
    scope = Scope(log.resources, None, log.features, 0, own_types=log.own_types)
    return found | {"served": (scope, Customers(served, np.full(ROWS, -1)))}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_predicts_as_it_does_on_the_users_frame(name, ways_in):
    model, _, right = MODELS[name]()
    assert right.std() > 0.05
    for way, (scope, customers) in ways_in.items():
        found = Fitted("The model", model, scope, expects=True).predict(customers)
        assert found == pytest.approx(right, abs=1e-6), way


@pytest.mark.parametrize(
    "classes",
    [("click", "no_click"), (1, -1), ("yes", "no"), ("bought", "unbought"), (True, False)],
)
def test_the_click_is_found_among_the_classes(classes, ways_in):
    columns, (scope, customers) = LOG[["age group"]], ways_in["csv"]
    right = LogisticRegression().fit(columns, LOG.click).predict_proba(columns)[:, 1]
    model = LogisticRegression().fit(columns, np.where(LOG.click, *classes))
    found = Fitted("The model", model, scope, expects=True).predict(customers)
    assert found == pytest.approx(right, abs=1e-3)


@pytest.mark.slow
def test_what_cannot_be_settled_is_refused_with_the_reason(tmp_path):
    def refused(model, log=LOG):
        return refusal(evaluate, log, replay.Rates({"a": model, "b": model}))

    ages = LOG[["age group"]]
    words = LogisticRegression().fit(ages, np.where(LOG.click, "stay", "leave"))
    assert "not clear which is the click" in refused(words)
    assert "no probabilities" in refused(RidgeClassifier().fit(ages, LOG.click))
    versions = LOG.assign(version=np.where(LOG.plan == "x", "2.1", "2.10"), other=LOG.plan == "y")
    versions.loc[versions.other, "version"] = "3"
    versions.to_csv(tmp_path / "log.csv", index=False)
    model = make_pipeline(OneHotEncoder(), LogisticRegression())
    model.fit(versions[["version"]], LOG.click)
    assert "tells '2.1', '2.10' apart" in refused(model, tmp_path / "log.csv")
