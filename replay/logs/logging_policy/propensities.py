"""Estimating the logging policy's propensities, for logs that did not record them.

The log is cut into stretches of time. In each, every row is predicted by models that were
fitted without it (cross-fitting): plain frequencies, a logistic model and a tree, the last two
on the features, what was eligible and the row's place in time. That includes the time of day and
the day of the week, where the offers follow them. The models are mixed by held-out likelihood, and
the mixture is calibrated by isotonic regression. A unit that keeps its resource is one draw.
"""

import math
import warnings
from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier
from threadpoolctl import threadpool_limits

from replay.logs import size_limits
from replay.logs.checks.events import Events
from replay.logs.columns.feature_types import FeatureColumn
from replay.logs.database import fetch, run
from replay.logs.logging_policy.cycles import cycles_of, follows
from replay.utils.errors import InputError

_FOLDS = 4
_STRETCH_ROWS = 100_000
_STRETCH_CELLS = 10_000_000
_LOGISTIC_CELLS = 200_000
_LEVELS = 30
_TIME_KNOTS = 5
_PRIOR_ROWS = 5.0


def estimate_propensities(events: Events, features: list[FeatureColumn]) -> None:
    """Write the table ``store.estimates``, which lines up with ``store.events``."""
    raw, options = events.raw, events.raw.reading.options
    if events.catalogue.is_vast:
        raise InputError(
            f"Propensities cannot be estimated among more than {size_limits.CANDIDATES:,} "
            "resources. Log them, or pass --propensity uniform if the choice among each row's "
            "candidates was even."
        )
    timed = not options.shuffle or options.time is not None
    fit = partial(_estimates, events, features, timed, np.random.default_rng(0))
    size = min(_STRETCH_ROWS, _STRETCH_CELLS // max(len(events.resources), 5 * len(features)))
    unit = events.unit.column if events.unit else "rowid"
    columns = ["resource", f"{unit} AS unit", "time", *(f"f{k}" for k in range(len(features)))]
    columns += ["weight"] * events.weighted + ["pattern"] * (events.lists is not None)
    table, rows, connection = "store.events", events.rows, raw.connection
    if once := bool(events.unit and events.unit.kept):
        [(rows,)] = run(connection, "first_draws", unit=unit)
        table = "draws"
    connection.execute("CREATE TABLE store.estimates (propensity DOUBLE)")
    for start, stop in pairwise(np.linspace(0, rows, math.ceil(rows / size) + 1).astype(int)):
        estimates = fit(fetch(connection, table, columns, start, stop))
        connection.register("stretch", pl.DataFrame({"propensity": estimates}).to_arrow())
        connection.execute("INSERT INTO store.estimates FROM stretch")
    if once:
        run(connection, "spread_draws", unit=unit)
    [(smallest,)] = connection.execute("SELECT min(propensity) FROM store.estimates").fetchall()
    read = "the features and the time" if timed else "the features"
    raw.reading.findings.mapping["propensity"] = (
        f"estimated from {read.replace('the time', 'time')}"
    )
    in_time = ", and that no feature was recorded after the choice" if features else ""
    raw.reading.findings.add(
        "estimated_propensities",
        f"The propensities are estimated, not logged (the smallest is {smallest:.2g}). The results "
        f"assume that the logging policy looked only at {read}{in_time}, and the "
        "intervals do not allow for that being wrong. Log the propensities to be sure.",
    )


def _estimates(
    events: Events,
    features: list[FeatureColumn],
    timed: bool,
    rng: np.random.Generator,
    rows: pl.DataFrame,
) -> np.ndarray:
    """For one stretch."""
    logged = rows["resource"].to_numpy().astype(np.intp)
    inputs = [each.viewed(rows[f"f{index}"]) for index, each in enumerate(features)]
    if events.dated:
        inputs += _cyclic_inputs(rows["time"].to_numpy(), logged)
    eligible = np.ones((rows.height, len(events.resources)), bool)
    if events.lists is not None:
        eligible = events.eligible.take(rows["pattern"].to_numpy()).table()
        inputs += _eligibility_inputs(rows["pattern"], eligible)
    weight = rows["weight"].to_numpy() if events.weighted else np.ones(rows.height)
    design = _design(inputs, rows.height, timed)
    # One thread, so that sums are taken in the same order on every machine.
    with threadpool_limits(1):
        return cross_fit(design, logged, weight, eligible, rng, rows["unit"].to_numpy())


def _eligibility_inputs(pattern: pl.Series, eligible: np.ndarray) -> list[pl.Series]:
    """What else can be offered may change the choice: the commonest lists, and the resources that
    come and go most."""
    spread = eligible.std(axis=0)
    varying = [k for k in np.argsort(-spread, kind="stable")[:_LEVELS] if spread[k] > 0]
    return [pattern.cast(pl.String), *(pl.Series(eligible[:, k].astype(float)) for k in varying)]


def _cyclic_inputs(times: np.ndarray, logged: np.ndarray) -> list[pl.Series]:
    """For each cycle that the offers follow: its phase for the tree, and a wave for the other."""
    angles = [2 * np.pi * cycle.phase for cycle in cycles_of(times) if follows(logged, cycle)]
    return [pl.Series(each) for x in angles for each in (x, np.sin(x), np.cos(x))]


def cross_fit(
    design: np.ndarray,
    logged: np.ndarray,
    weight: np.ndarray,
    eligible: np.ndarray,
    rng: np.random.Generator,
    unit: np.ndarray,
) -> np.ndarray:
    """The probability of each row's logged resource. ``eligible`` is rows by resources."""
    rows, (units, unit) = len(logged), np.unique(unit, return_inverse=True)
    if len(units) < 2 * _FOLDS:
        return 1 / eligible.sum(axis=1)
    fold = rng.permutation(len(units))[unit] % _FOLDS
    weight = weight / weight.mean()
    predictions = np.empty((3, *eligible.shape), np.float32)
    for held_out in (fold == k for k in range(_FOLDS)):
        train = rng.permutation(np.flatnonzero(~held_out))
        known = design[train], logged[train], weight[train]
        base = _frequencies(logged[train], weight[train], eligible[train])
        predictions[0, held_out] = base
        predictions[1, held_out] = _logistic(*known, design[held_out], base)
        predictions[2, held_out] = _tree(*known, design[held_out], base)
    predictions *= eligible
    predictions /= predictions.sum(axis=2, keepdims=True)
    shares = _mixture(predictions[:, np.arange(rows), logged], weight)
    return _calibrate(np.tensordot(shares, predictions, 1), logged, weight, eligible)


def _design(features: list[pl.Series], rows: int, timed: bool) -> np.ndarray:
    """Standardised numbers, indicators of the commonest categories, and time."""
    time = np.linspace(0, _TIME_KNOTS - 1, rows)
    columns = [time, *(np.maximum(0, 1 - np.abs(time - knot)) for knot in range(_TIME_KNOTS))]
    columns = columns if timed else [np.zeros(rows)]
    for values in features:
        if values.has_nulls():
            columns.append(values.is_null().to_numpy())
        if values.dtype == pl.String:
            counts = values.drop_nulls().alias("level").value_counts()
            levels = counts.sort("count", "level", descending=True)["level"].head(_LEVELS)
            columns += [values.eq_missing(level).to_numpy() for level in levels]
        elif values.drop_nulls().n_unique() > 1:
            numbers = values.fill_null(values.median()).to_numpy()
            numbers = numbers / np.abs(numbers).max()
            columns.append((numbers - numbers.mean()) / numbers.std())
    return np.column_stack([column.astype(np.float32) for column in columns])


def _frequencies(logged: np.ndarray, weight: np.ndarray, eligible: np.ndarray) -> np.ndarray:
    """How often each resource was shown, against an even choice among those eligible."""
    shown = np.bincount(logged, weight, eligible.shape[1]) + 0.5
    appeal = shown / ((weight / eligible.sum(axis=1)) @ eligible + 0.5)
    return appeal / appeal.sum()


def _logistic(
    design: np.ndarray, logged: np.ndarray, weight: np.ndarray, new: np.ndarray, base: np.ndarray
) -> np.ndarray:
    used = slice(max(5_000, _LOGISTIC_CELLS // len(base)))
    prediction = np.tile(base / 100, (len(new), 1))
    if len(np.unique(logged[used])) > 1:
        with warnings.catch_warnings():
            # A rough fit only loses weight in the mixture.
            warnings.simplefilter("ignore", UserWarning)
            model = LogisticRegression(max_iter=60).fit(design[used], logged[used], weight[used])
        prediction[:, model.classes_] += model.predict_proba(new)
    return prediction


def _tree(
    design: np.ndarray, logged: np.ndarray, weight: np.ndarray, new: np.ndarray, base: np.ndarray
) -> np.ndarray:
    """Leaf frequencies, drawn a little towards the overall ones so that none is 0."""
    # A split must gain more likelihood (in bits) than the best of many chance splits would.
    penalty = (len(base) + 2 * math.log(len(logged) * design.shape[1])) / math.log(2) / len(logged)
    tree = DecisionTreeClassifier(
        criterion="entropy",
        min_samples_leaf=25,
        max_depth=12,
        min_impurity_decrease=penalty / 4,
        ccp_alpha=penalty,
        random_state=0,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        tree.fit(design, logged, weight)
    counts = np.tile(_PRIOR_ROWS * base, (tree.tree_.node_count, 1))
    np.add.at(counts, (tree.apply(design), logged), weight)
    return counts[tree.apply(new)]


def _mixture(likelihood: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The models' shares that make the logged resources most likely, by EM."""
    shares = np.full(len(likelihood), 1 / len(likelihood), np.float32)
    for _ in range(100):
        shares *= likelihood @ (weight / (shares @ likelihood)).astype(np.float32) / weight.sum()
    return shares


def _calibrate(
    prediction: np.ndarray, logged: np.ndarray, weight: np.ndarray, eligible: np.ndarray
) -> np.ndarray:
    """Rescale predictions so that, of the choices given probability p, a share p was made."""
    # Bands a tenth wide on the log scale, from 1 down to e^-20.
    band = np.minimum(-10 * np.log(np.clip(prediction, 1e-30, 1)), 200).astype(np.intp)
    chosen = np.arange(len(logged)), logged
    exposure = eligible * weight[:, None]
    offered = np.bincount(band.ravel(), exposure.ravel())
    expected = np.bincount(band.ravel(), (exposure * prediction).ravel())
    observed = np.bincount(band[chosen], weight, len(offered))
    seen = offered > 0
    # The prior keeps a thin band near the models' own prediction.
    rate = (observed[seen] + _PRIOR_ROWS) / (expected[seen] + _PRIOR_ROWS)
    centre = expected[seen] / offered[seen]
    curve = IsotonicRegression(y_max=1.0).fit_transform(
        -np.flatnonzero(seen), centre * rate, sample_weight=offered[seen]
    )
    scale = np.ones(len(offered))
    scale[seen] = curve / centre
    estimates = np.clip(prediction[chosen] * scale[band[chosen]], 1e-9, 1)
    return np.where(eligible.sum(axis=1) == 1, 1.0, estimates)
