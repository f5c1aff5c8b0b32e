"""Fitting Θ on the history window."""

from dataclasses import asdict, replace
from functools import partial

import numpy as np
import sklearn
from scipy.special import expit

from replay.features.basis import Basis
from replay.features.encoder import Encoder
from replay.features.traits import TraitEncoder
from replay.logs import size_limits
from replay.logs.store.stream import Rows
from replay.theta.candidates import candidates_by_type
from replay.theta.click_model import fit_clicks, logged_rates, telling_centres
from replay.theta.customer_types import derive_types, one_type
from replay.theta.delays import count_delays
from replay.theta.fingerprint import fingerprint
from replay.theta.fit_options import FitOptions
from replay.theta.further import fit_by_context, fit_further
from replay.theta.history import History, read_history
from replay.theta.holdout import scoring_weights
from replay.theta.model import Theta
from replay.theta.reward_sizes import profit_slopes, rewards_by_type
from replay.theta.row_model import Weights, row_scores
from replay.utils import defaults
from replay.utils.errors import InputError, Notice
from replay.utils.phrases import listed
from replay.utils.threads import fitting_on_one_thread
from ulwe.beliefs.model import OWN, Model
from ulwe.outcomes import COST

_FEW_CLICKS, _CHECKED_CELLS = 5, 400_000


def fit(log: Rows, stop: int, options: FitOptions, seed: int) -> Theta:
    """Fit on the first ``stop`` rows of ``log``."""
    if stop < 1:
        raise InputError("The history window has no rows to fit Θ on. Raise --history.")
    with fitting_on_one_thread(), sklearn.config_context(assume_finite=True):
        return _fit(log, stop, options, seed)


def _fit(log: Rows, stop: int, options: FitOptions, seed: int) -> Theta:
    # The model and the types steady every estimate, so only the candidates go by the seed.
    rng, resources = np.random.default_rng(0), len(log.resources)
    scored = scoring_weights(log, stop)
    offers, catalogue = TraitEncoder.of_log(log), log.catalogue
    history, rows, clicks = read_history(log, stop, scored, offers, rng)
    encoder, traits = Encoder.of_log(log, stop), offers.traits(catalogue)
    encoded = encoder.encode(history.features).reshape(len(history), len(encoder.levels))
    sizes = len(traits.slot_of_row), options.degree, int(clicks.sum())
    basis = Basis.learn(encoder, encoded, *sizes, insists=options.degree != defaults.DEGREE)
    contexts, blank = basis.contexts(encoded), Model.blank(basis.polynomial, traits)
    model, held_out, rows_fitted = fit_clicks(history, contexts, blank, rng)
    if len(centres := telling_centres(history, contexts, model, len(encoder.numeric))):
        basis = basis.with_neighbourhoods(centres)
        contexts, blank = basis.contexts(encoded), Model.blank(basis.polynomial, traits)
        model, held_out, rows_fitted = fit_clicks(history, contexts, blank, rng)
    scores, types = partial(row_scores, encoder, basis), one_type(basis.polynomial.size)
    assert history.further is not None
    amounts = dict(zip(log.outcomes, history.further.T, strict=True))
    if encoder.features and not catalogue.is_large:
        tastes = model.weights + profit_slopes(history, contexts, blank, amounts.get(COST))
        types = derive_types(history, encoder, scores, tastes, sizes[2], options.types, rng)
    membership = types.assign(history.features, scores, len(history))
    # Only policies that go by type read more than their mean, and those take no more resources.
    count = options.candidates if resources <= size_limits.CANDIDATES else 1
    draws = np.random.default_rng(seed)
    rates = candidates_by_type(model, contexts, history.weight, membership, count, draws)
    summary = {
        **options.to_dict(),
        "seed": seed,
        "rows": stop,
        "fingerprint": fingerprint(log, stop, encoder.names),
        "rows_fitted": rows_fitted,
        "clicks": int(clicks.sum()),
        "terms": basis.polynomial.size - 1,
        "strength": float(model.prior[OWN].mean()),
        **asdict(held_out),
        "mean_rates": _mean_rates(history, contexts, model, rates.mean(axis=2), membership),
        "resource_rows": rows.tolist(),
        "resource_clicks": clicks.tolist(),
    }
    summary |= {"degree": 1, "simplified": True} if basis.simplified else {}
    summary |= {"neighbourhoods": centres.shape[1]} if len(centres) else {}
    summary |= {} if scored is None else {"users_split": True}
    theta = Theta(
        resources=log.resources,
        candidates=rates,
        shares=np.bincount(membership, history.weight) / history.weight.sum(),
        warnings=_thin_history(log.resources, clicks, catalogue.is_large),
        _encoder=encoder,
        _types=types,
        _basis=basis,
        _weights=Weights.of(model),
        _offers=offers,
        _summary=summary,
        _rewards=rewards_by_type(history, membership, resources),
        _delays=count_delays(log, stop),
    )
    further = []
    for name, own in amounts.items():
        known = fit_further(name, own, history, membership, resources)
        weights = fit_by_context(known, own, history, contexts, blank) if theta.has_model else None
        further.append(replace(known, weights=weights))
    return replace(theta, _further=tuple(further)) if further else theta


def _mean_rates(
    history: History, contexts: np.ndarray, model: Model, rates: np.ndarray, membership: np.ndarray
) -> dict[str, float]:
    """The history's click rate: as observed, and for its mix of offers in each type by the model
    and by the mean of the candidates, whose ``rates`` have shape (L, n)."""
    offers = np.zeros(rates.shape)
    np.add.at(offers, (membership, history.resource), history.weight)
    mix = offers / offers.sum(axis=1, keepdims=True)
    rows = np.arange(0, len(history), -(-len(history) * rates.shape[1] // _CHECKED_CELLS))
    if model.traits.are_names:
        fitted = (expit(model.scores(contexts[rows])) * mix[membership[rows]]).sum(axis=1)
    else:
        fitted = logged_rates(history, contexts, model, rows := np.arange(len(history)))
    return {
        "observed": float(np.average(history.click, weights=history.weight)),
        "fit": float(np.average(fitted, weights=history.weight[rows])),
        "candidates": float((offers * rates).sum() / offers.sum()),
    }


def _thin_history(
    resources: tuple[str, ...], clicks: np.ndarray, are_shared: bool
) -> tuple[Notice, ...]:
    """Where the ``clicks`` are shared, an item needs none of its own."""
    if are_shared:
        return ()
    thin = [name for name, count in zip(resources, clicks, strict=True) if count < _FEW_CLICKS]
    message = (
        f"The history window has fewer than {_FEW_CLICKS} clicks for {listed(thin)}, so those "
        "rates are rough and lean on the overall click rate. Raise --history or log more."
    )
    return (Notice("thin_history", message),) if thin else ()
