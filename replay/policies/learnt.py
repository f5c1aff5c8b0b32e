"""Fitting a user's estimator to logged offers, and asking the result about any pair."""

import importlib.util
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from replay.features.encoder import Encoder
from replay.logs.catalogue import NAME, PRICES
from replay.logs.store.stream import rows_of
from replay.logs.values import as_text, viewed
from replay.policies.customers import Scope
from replay.utils.errors import InputError
from replay.utils.phrases import listed
from ulwe.cloning import seeded_clone
from ulwe.runtime.bridge import describe

_LIBRARIES = {"sklearn", "lightgbm", "xgboost"}
# Steps with such names take a table as it is, text and all.
_PREPARERS = ("ColumnTransformer", "FunctionTransformer", "Encoder")
# With fewer rows than this of either outcome, many estimators fail. The rows' mean serves then.
_FEWEST = 5
_PIECE_ROWS = 20_000


def is_unfitted(source: Any) -> bool:
    """Whether it is a scikit-learn estimator that has learnt nothing yet, or a mapping of them."""
    if isinstance(source, Mapping):
        return bool(source) and all(map(is_unfitted, source.values()))
    return _is_estimator(source) and hasattr(source, "predict") and not _has_learnt(source)


def _is_estimator(part: Any) -> bool:
    return hasattr(part, "fit") and hasattr(part, "get_params") and not isinstance(part, type)


def _has_learnt(estimator: Any) -> bool:
    """A class of the user's may keep its fit under any name, or wrap a model that is fitted."""
    from sklearn.base import clone

    if hasattr(estimator, "__sklearn_is_fitted__"):
        return bool(estimator.__sklearn_is_fitted__())
    try:
        fresh, given = vars(clone(estimator)), estimator.get_params(deep=False).values()
    except (TypeError, RuntimeError, AttributeError):
        return True  # nothing could be fitted in its place
    own = (name for name, x in vars(estimator).items() if x is not None and name[0] != "_")
    is_wrapper = any(_is_estimator(each) and _has_learnt(each) for each in given)
    return is_wrapper or any(fresh.get(name) is None for name in own)


def predicts_chances(source: Any) -> bool:
    """Whether it is a classifier, or a mapping of them."""
    from sklearn.base import is_classifier

    parts = source.values() if isinstance(source, Mapping) else [source]
    return all(hasattr(x, "predict_proba") or (_library(x) and is_classifier(x)) for x in parts)


def _library(part: Any) -> bool:
    """Whether it is, or extends, a class of a library whose estimators want numbers."""
    modules = (each.__module__ for each in type(part).__mro__ if "fit" in vars(each))
    return any(name.partition(".")[0] in _LIBRARIES for name in modules)


def _parts(estimator: Any) -> list[Any]:
    return [estimator, *filter(_is_estimator, estimator.get_params(deep=True).values())]


def _named_columns(estimator: Any) -> Iterator[str]:
    for part in _parts(estimator):
        for _, _, columns in getattr(part, "transformers", ()):
            yield from (x for x in np.ravel(np.array(columns, object)) if isinstance(x, str))


def _reads_only_customers(estimator: Any, scope: Scope) -> bool:
    names_offers = set(_named_columns(estimator)) & set(scope.of_offers)
    return all(map(_library, _parts(estimator))) and not names_offers


class Examples(NamedTuple):
    """Logged offers: a ``frame`` with the columns of a pair, and what is to be predicted."""

    frame: pl.DataFrame
    target: np.ndarray
    weight: np.ndarray | None

    def take(self, rows: np.ndarray) -> "Examples":
        weight = None if self.weight is None else self.weight[rows]
        return Examples(rows_of(self.frame, rows), self.target[rows], weight)


@dataclass(frozen=True)
class Inputs:
    """How an estimator is shown pairs.

    Attributes:
        customer, offer: The kinds of the columns that it gets.
        as_table: Whether it prepares them itself, and ``in_pandas`` whether from a pandas frame.
        products: Whether it gets each of the customer's numbers times each of the offer's too,
            since a linear model could otherwise not tell who likes what.
    """

    customer: dict[str, str]
    offer: dict[str, str]
    as_table: bool
    in_pandas: bool
    products: bool

    @classmethod
    def for_estimator(cls, estimator: Any, scope: Scope, is_own: bool) -> "Inputs":
        """``is_own`` is whether it is the model of one resource."""
        parts, offer = _parts(estimator), {} if is_own else scope.of_offers
        as_table = any(not _library(x) or type(x).__name__.endswith(_PREPARERS) for x in parts)
        catalogue = scope.catalogue
        if not as_table:
            described = {*catalogue.attributes, *catalogue.pairs, *PRICES}
            read = described if catalogue.is_large and catalogue.attributes else {*described, NAME}
            offer = {name: kind for name, kind in offer.items() if name in read}
        has_pandas = importlib.util.find_spec("pandas") is not None
        in_pandas = has_pandas and not isinstance(scope.source, pl.DataFrame)
        is_linear = any(type(x).__module__.startswith("sklearn.linear_model") for x in parts)
        products = is_linear and bool(offer) and bool(scope.features)
        return cls(dict(scope.features), offer, as_table, in_pandas, products)

    @property
    def columns(self) -> list[str]:
        return [*self.customer, *self.offer]

    def encoders(self, frame: pl.DataFrame) -> list[Encoder]:
        sides = [] if self.as_table else [self.customer, self.offer]
        return [Encoder.learn(_view(frame, kinds), 1) for kinds in sides]

    def of(self, frame: pl.DataFrame, encoders: Sequence[Encoder], is_sparse: bool) -> Any:
        if self.as_table:
            return frame[self.columns].to_pandas() if self.in_pandas else frame[self.columns]
        views = _view(frame, self.customer), _view(frame, self.offer)
        customer, offer = (
            x.vectors(x.encode(view)) for x, view in zip(encoders, views, strict=True)
        )
        if not self.products:
            return np.hstack([customer, offer])
        from scipy import sparse

        customer, offer = (sparse.csr_array(each) for each in (customer, offer))
        products = [offer.multiply(customer[:, [k]]) for k in range(customer.shape[1])]
        design = sparse.hstack([customer, offer, *products], "csr")
        return design if is_sparse else design.toarray()


def _view(frame: pl.DataFrame, kinds: dict[str, str]) -> pl.DataFrame:
    columns = [viewed(frame[name], kind) for name, kind in kinds.items()]
    return pl.DataFrame(columns or None, height=len(frame))


@dataclass(frozen=True)
class _Fit:
    """Without an ``estimator``, every pair gets the ``mean``."""

    mean: float
    inputs: Inputs
    estimator: Any = None
    encoders: Sequence[Encoder] = ()

    @classmethod
    def of(cls, blank: Any, inputs: Inputs, rows: Examples, seed: int, usual: float) -> "_Fit":
        """Few rows lean on the ``usual`` target."""
        weight = np.ones(len(rows.target)) if rows.weight is None else rows.weight
        mean = float((weight @ rows.target + usual) / (weight.sum() + 1))
        commonest = np.unique(rows.target, return_counts=True)[1].max(initial=0)
        if len(rows.target) - commonest < _FEWEST or not inputs.columns:
            return cls(mean, inputs)
        fit = cls(mean, inputs, seeded_clone(blank, seed), inputs.encoders(rows.frame))
        weights = {}
        if rows.weight is not None:
            if name := _weight_parameter(fit.estimator):
                weights[name] = rows.weight
            else:  # drawing rows by their weight says the same
                shares = rows.weight / rows.weight.sum()
                rows = rows.take(
                    np.random.default_rng(0).choice(len(shares), len(shares), p=shares)
                )
        fit.estimator.fit(fit._shown(rows.frame), rows.target, **weights)
        return fit

    def __call__(self, frame: pl.DataFrame) -> np.ndarray:
        if self.estimator is None:
            return np.full(len(frame), self.mean)
        return np.concatenate([self._predict(each) for each in frame.iter_slices(_PIECE_ROWS)])

    def _predict(self, frame: pl.DataFrame) -> np.ndarray:
        if hasattr(self.estimator, "predict_proba"):
            return np.asarray(self.estimator.predict_proba(self._shown(frame)))[:, 1]
        return np.asarray(self.estimator.predict(self._shown(frame)), float).reshape(len(frame))

    def _shown(self, frame: pl.DataFrame) -> Any:
        """A scaler before a linear model would refuse a sparse design."""
        return self.inputs.of(frame, self.encoders, not hasattr(self.estimator, "steps"))


def _weight_parameter(estimator: Any) -> str | None:
    from sklearn.utils.validation import has_fit_parameter

    step, last = estimator.steps[-1] if hasattr(estimator, "steps") else ("", estimator)
    name = f"{step}__sample_weight" if step else "sample_weight"
    return name if has_fit_parameter(last, "sample_weight") else None


@dataclass(frozen=True)
class Learnt:
    """From a frame of pairs to their numbers, within the ``bounds`` and plus the ``shift``.
    ``fits`` has one for each value of the column ``name``, and under None that for any other."""

    where: str
    name: str
    fits: dict[str | None, _Fit]
    bounds: tuple[float, float]
    shift: float

    @property
    def columns(self) -> list[str]:
        read = (name for fit in self.fits.values() for name in fit.inputs.columns)
        return list(dict.fromkeys([*read, self.name]))

    def __call__(self, frame: pl.DataFrame) -> np.ndarray:
        own = {name: place for place, name in enumerate(self.fits) if name is not None}
        place = (
            as_text(frame[self.name])
            .replace_strict(own, default=len(own), return_dtype=pl.Int32)
            .to_numpy()
        )
        numbers, fits = np.zeros(len(frame)), list(self.fits.values())
        for index in np.unique(place):
            rows = np.flatnonzero(place == index)
            try:
                numbers[rows] = fits[index](frame[rows])
            except Exception as error:
                raise _failure(self.where, "predict", error, fits[index].inputs) from error
        return numbers.clip(*self.bounds) + self.shift


class Learner:
    """Each of a few resources gets a copy of the estimator, unless that names the resource's column
    or is the user's own code. Otherwise there is one model of pairs."""

    def __init__(self, where: str, source: Any, scope: Scope):
        self._where, self._scope = where, scope
        self.name = NAME if NAME in scope.of_offers else scope.catalogue.key
        self._blanks: dict[str | None, Any] = {None: source}
        if isinstance(source, Mapping):
            self._blanks = {scope.spellings.find(str(k)): each for k, each in source.items()}
            if self._blanks.keys() != set(scope.resources):
                raise InputError(
                    f"{where} needs an estimator for each of {listed(scope.resources)}, and for "
                    "nothing else. Or give one, which is copied for each."
                )
        elif scope.catalogue.is_plain and _reads_only_customers(source, scope):
            self._blanks = dict.fromkeys(scope.resources, source)
        for blank in self._blanks.values():
            if predicts_chances(blank) and not hasattr(blank, "predict_proba"):
                raise InputError(
                    f"{where} gives no probabilities. Wrap it in CalibratedClassifierCV."
                )
        self._inputs = {
            name: Inputs.for_estimator(blank, scope, name is not None)
            for name, blank in self._blanks.items()
        }

    @property
    def of_offers(self) -> list[str]:
        """The columns of an offer that it is fitted on."""
        read = (name for each in self._inputs.values() for name in each.offer)
        return list(dict.fromkeys([*read, self.name]))

    def fit(self, rows: Examples, bounds: tuple[float, float], shift: float) -> Learnt:
        usual = float(np.average(rows.target, weights=rows.weight)) if len(rows.target) else 0.0
        names, fits = as_text(rows.frame[self.name]), {}
        for name, blank in self._blanks.items():
            own = rows if name is None else rows.take((names == name).arg_true().to_numpy())
            try:
                fits[name] = _Fit.of(blank, self._inputs[name], own, self._scope.seed, usual)
            except Exception as error:
                raise _failure(self._where, "fit", error, self._inputs[name]) from error
        fits.setdefault(None, _Fit(usual, Inputs({}, {}, True, False, False)))
        return Learnt(self._where, self.name, fits, bounds, shift)


def _failure(where: str, action: str, error: Exception, inputs: Inputs) -> InputError:
    form = "as numbers"
    if inputs.as_table:
        form = (
            f"in a {'pandas' if inputs.in_pandas else 'polars'} frame, since it prepares them "
            "itself. It must allow for new values, as with handle_unknown='ignore'"
        )
    return InputError(
        f"{where} failed to {action}: {describe(error)}. It is given {listed(inputs.columns, 30)} "
        f"{form}."
    )
