"""Fitting Θ on the history window."""

import warnings
from dataclasses import asdict

import numpy as np
import sklearn
from threadpoolctl import threadpool_limits

from replay.logs.store.stream import Rows
from replay.theta import logistic
from replay.theta.customer_types import derive_types, rates_by_type
from replay.theta.encoder import Encoder
from replay.theta.fingerprint import fingerprint
from replay.theta.fit_options import FitOptions
from replay.theta.history import MAX_CELLS, read_history
from replay.theta.holdout import scoring_weights
from replay.theta.model import Theta
from replay.theta.reward_sizes import reward_slopes, rewards_by_type
from replay.utils import defaults
from replay.utils.errors import InputError, Notice
from replay.utils.phrases import listed

_FEW_CLICKS = 5


def fit(log: Rows, stop: int, options: FitOptions, seed: int) -> Theta:
    """Fit on the first ``stop`` rows of ``log``."""
    if stop < 1:
        raise InputError("The history window has no rows to fit Θ on. Raise --history.")
    # One thread gives the same sums on every run, and is as quick on matrices this small.
    with (
        threadpool_limits(1),
        sklearn.config_context(skip_parameter_validation=True),
        warnings.catch_warnings(),
    ):
        # A warm start can already be optimal. scikit-learn then says so, and finishes by L-BFGS.
        warnings.filterwarnings("ignore", "Line search of Newton solver")
        return _fit(log, stop, options, seed)


def _fit(log: Rows, stop: int, options: FitOptions, seed: int) -> Theta:
    rng = np.random.default_rng(seed)
    scored = scoring_weights(log, stop)
    history, rows, clicks = read_history(log, stop, scored, rng)
    encoder = Encoder.learn(history.features, options.degree, options.degree == defaults.DEGREE)
    merged = logistic.merge_rows(history, rng)
    if len(merged) * len(encoder.terms) > MAX_CELLS:
        history = history.at_most(MAX_CELLS // len(encoder.terms), rng)
        merged = logistic.merge_rows(history, rng)
    samples = logistic.split_by_resource(history, merged, encoder, len(log.resources))
    selection, rate = logistic.select(samples), logistic.overall_rate(samples)
    models = [logistic.fit_and_draw(s, selection, rate, options.candidates, rng) for s in samples]
    fits, draws = (np.stack(part, axis=1) for part in zip(*models, strict=True))
    taste = fits.copy()
    taste[1 : 1 + len(encoder.terms)] += reward_slopes(history, encoder, len(log.resources))
    types, membership = derive_types(history, encoder, taste, int(clicks.sum()), options.types, rng)
    rates = rates_by_type(history, encoder, membership, draws, rng)
    summary = {
        **asdict(options),
        "seed": seed,
        "rows": stop,
        "fingerprint": fingerprint(log, stop, encoder.names),
        "rows_fitted": len(history),
        "clicks": int(clicks.sum()),
        "terms": len(encoder.terms),
        **asdict(selection),
        "resource_rows": rows.tolist(),
        "resource_clicks": clicks.tolist(),
    }
    if encoder.simplified_from(options.degree):
        summary |= {"degree": 1, "simplified": True}
    summary |= {} if scored is None else {"users_split": True}
    return Theta(
        resources=log.resources,
        candidates=rates.clip(1e-9, 1 - 1e-9),
        shares=np.bincount(membership, history.weight) / history.weight.sum(),
        warnings=_thin_history(log.resources, clicks),
        _encoder=encoder,
        _types=types,
        _coefficients=fits.T,
        _summary=summary,
        _rewards=rewards_by_type(history, membership, len(log.resources)),
    )


def _thin_history(resources: tuple[str, ...], clicks: np.ndarray) -> tuple[Notice, ...]:
    thin = [name for name, count in zip(resources, clicks, strict=True) if count < _FEW_CLICKS]
    message = (
        f"The history window has fewer than {_FEW_CLICKS} clicks for {listed(thin)}, so those "
        "candidates are wide and lean on the overall click rate. Raise --history or log more."
    )
    return (Notice("thin_history", message),) if thin else ()
