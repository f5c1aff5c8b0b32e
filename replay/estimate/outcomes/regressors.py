"""The models that can predict an outcome from a row's features and type, and the offer."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from replay.engine.buckets import FOLDS
from replay.features.basis import Basis
from replay.features.encoder import Encoder
from replay.features.regression import MOST_ENTRIES, Regression, Tuned, width_of
from replay.logs.lists import Lists
from replay.theta.history import keep_probabilities
from replay.utils.errors import InputError
from ulwe.beliefs.logistic import scores_of
from ulwe.beliefs.model import Model
from ulwe.beliefs.traits import Traits
from ulwe.cloning import seeded_clone
from ulwe.runtime.bridge import describe

# Up to this size of design, and this many informative rows, each fold chooses its own prior. Past
# either, the choice hardly varies, and settles sooner.
_SMALL_DESIGN, _FEW_EVENTS = 1_000_000, 3_000
# A fit's prior leans on the usual one, which steadies it, but leaves room for effects where the log
# shows none. So many revisions that hardly lean take that room away.
_FREE_REVISIONS, _HARDLY = 20, 0.01
_MOST_BINS = 255
_PIECE_CELLS = 4_000_000
# A user's model is not told a category that has more values.
_MOST_INDICATORS = 1_000
ON_QUARTER = "on a quarter of the rows"


class Setting(NamedTuple):
    """What is predicted from what. It is ``binary`` for a click. A ``strict`` fit leaves no room
    for effects that the log does not show, since a plan would dodge a limit by those."""

    encoder: Encoder
    types: int
    traits: Traits
    binary: bool
    strict: bool = False


class Asked(NamedTuple):
    """Rows, ``encoded`` by the setting's encoder, with some ``candidates`` each. ``pairs`` has the
    encoded values of those pairs."""

    encoded: np.ndarray
    type: np.ndarray
    candidates: Lists
    pairs: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Asked"]) -> "Asked":
        encoded, types, lists, pairs = zip(*parts, strict=True)
        candidates = Lists.joined(lists, lists[0].size)
        return cls(
            np.concatenate(encoded), np.concatenate(types), candidates, np.concatenate(pairs)
        )

    def take(self, rows: np.ndarray) -> "Asked":
        pairs = self.pairs[self.candidates.entries_of(rows)]
        return Asked(self.encoded[rows], self.type[rows], self.candidates.take(rows), pairs)

    def flat(self, traits: Traits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each pair: its row's slots and type, and its own traits."""
        row = self.candidates.owner
        return (
            self.encoded[row],
            self.type[row],
            traits.of_offers(self.candidates.resource, self.pairs),
        )


class Examples(NamedTuple):
    """Rows to fit on, as in ``Asked``, each with the logged ``resource`` alone. ``target`` is a
    click, or a reward."""

    encoded: np.ndarray
    type: np.ndarray
    resource: np.ndarray
    pairs: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    bucket: np.ndarray

    @property
    def fold(self) -> np.ndarray:
        return self.bucket % FOLDS

    def take(self, rows: np.ndarray) -> "Examples":
        return Examples(*(part[rows] for part in self))

    def asked(self, traits: Traits) -> Asked:
        logged = Lists.of_one(self.resource, traits.resources)
        return Asked(self.encoded, self.type, logged, self.pairs)

    def events(self, binary: bool) -> int:
        """How many rows are informative: for a click, those with the rarer outcome."""
        clicks = int(np.count_nonzero(self.target))
        return min(clicks, len(self.target) - clicks) if binary else len(self.target)


#: Gives the expected outcome of each pair.
Fitted = Callable[[Asked], np.ndarray]


def _in_pieces(predict: Callable[..., np.ndarray], traits: Traits, width: int) -> Fitted:
    """For a model that takes ``Asked.flat``, and makes so many numbers of each pair."""

    def fitted(asked: Asked) -> np.ndarray:
        rows, cells = np.arange(len(asked.type)), len(asked.pairs) * width
        pieces = np.array_split(rows, min(cells // _PIECE_CELLS + 1, len(rows)))
        return np.concatenate([predict(*asked.take(each).flat(traits)) for each in pieces])

    return fitted


class Regressor:
    @property
    def kind(self) -> str:
        """What a report calls it."""
        return type(self).__name__.lower()

    def fitter(self, rows: Examples, setting: Setting) -> Callable[[int], Fitted]:
        """A function that fits the ``rows`` without one fold."""
        return lambda fold: self.fit(rows.take(rows.fold != fold), setting)

    def fit(self, rows: Examples, setting: Setting) -> Fitted:
        raise NotImplementedError


@dataclass(frozen=True)
class Linear(Regressor):
    """The polynomial model, as Θ has it, with the type as one more category. At degree 0 it sees
    only the type and the offer."""

    degree: int

    def fitter(self, rows: Examples, setting: Setting) -> Callable[[int], "Posterior"]:
        encoder = setting.encoder if self.degree else Encoder([])
        traits, events = setting.traits, rows.events(setting.binary)
        inputs = encoder, _slots(rows, len(encoder.levels)), len(traits.slot_of_row), self.degree
        basis = Basis.learn(*inputs, events, types=setting.types)
        blank = Model.blank(basis.polynomial, traits)
        rows = _at_most(rows, MOST_ENTRIES // width_of(blank), setting.binary)
        contexts = basis.contexts(_slots(rows, len(encoder.levels)))
        offers = traits.of_offers(rows.resource, rows.pairs)
        regression = Regression(blank, contexts, offers, rows.target, setting.binary)
        earlier: list[Tuned] = []
        large = len(rows.fold) * width_of(blank) > _SMALL_DESIGN or events > _FEW_EVENTS

        def fit_without(fold: int) -> Posterior:
            weight = np.where(rows.fold == fold, 0.0, rows.weight)
            if earlier and large:
                model = regression.fit(weight / earlier[0].noise, earlier[0].model)
            else:
                earlier.append(tuned := regression.tuned(weight, 2 if large else 3))
                model = tuned.model
            posterior = Posterior(basis, model, setting.binary)
            return posterior.by_the_data_alone() if setting.strict else posterior

        return fit_without


@dataclass(frozen=True)
class Posterior:
    """A fit of ``Linear``, which knows how far off it may be."""

    basis: Basis
    model: Model
    binary: bool

    def __call__(self, asked: Asked) -> np.ndarray:
        (scores,) = self._scores([self.model], asked)
        return expit(scores) if self.binary else scores

    def errors(self, asked: Asked, count: int) -> np.ndarray:
        """So many draws of how the truth differs from its scores, shape (count, pairs)."""
        rng = np.random.default_rng(0)
        return np.array(self._scores((self.model.drawn_error(rng) for _ in range(count)), asked))

    def by_the_data_alone(self) -> "Posterior":
        """Under the prior that makes its rows likeliest."""
        model = self.model
        for _ in range(_FREE_REVISIONS):
            model = model.under(model.likelier_prior(_HARDLY))
        return replace(self, model=model)

    def _scores(self, models: Iterable[Model], asked: Asked) -> list[np.ndarray]:
        slots = _slots(asked, len(self.basis.polynomial.levels) - 1)
        contexts, lists = self.basis.contexts(slots), asked.candidates
        return [scores_of(x, contexts, lists.first, lists.resource, asked.pairs) for x in models]


def _slots(rows: Asked | Examples, features: int) -> np.ndarray:
    """The first so many slots, and the type."""
    return np.column_stack([rows.encoded[:, :features], rows.type])


def _at_most(rows: Examples, most: int, binary: bool) -> Examples:
    """A weighted sample, in which clicks come first."""
    if len(rows.fold) <= most:
        return rows
    chances = np.full(len(rows.fold), most / len(rows.fold))
    unit = chances[0]
    if binary:
        by_outcome = keep_probabilities(len(rows.fold), int(rows.target.sum()), most)
        chances, unit = by_outcome[rows.target.astype(int)], by_outcome[1]
    kept = np.random.default_rng(0).random(len(chances)) < chances
    return rows._replace(weight=rows.weight * unit / chances).take(kept)


@dataclass(frozen=True)
class Trees(Regressor):
    """Gradient-boosted trees, stopped early: one model, or with ``apart`` one for each resource."""

    apart: bool = False

    def fit(self, rows: Examples, setting: Setting) -> Fitted:
        width = len(setting.encoder.levels) + len(setting.traits.levels)
        if not self.apart:
            return _in_pieces(_boosted(rows, setting), setting.traits, width)
        resources = range(setting.traits.resources)
        models = [_boosted(rows.take(rows.resource == each), setting) for each in resources]

        def predict(encoded: np.ndarray, types: np.ndarray, offers: np.ndarray) -> np.ndarray:
            predicted = np.zeros(len(types))
            for each in np.unique(offers[:, 0]):
                own = np.flatnonzero(offers[:, 0] == each)
                predicted[own] = models[int(each)](encoded[own], types[own], offers[own])
            return predicted

        return _in_pieces(predict, setting.traits, width)


def _boosted(rows: Examples, setting: Setting) -> Callable[..., np.ndarray]:
    from sklearn import ensemble

    if min(np.count_nonzero(rows.target != value) for value in (0, 1)) < 10:
        mean = (rows.weight @ rows.target + 0.1) / (rows.weight.sum() + 1)
        return lambda encoded, types, offers: np.full(len(types), mean)
    columns = np.column_stack(rows.asked(setting.traits).flat(setting.traits))
    levels = np.array([*setting.encoder.levels, setting.types, *setting.traits.levels])
    categories, bins = levels > 0, 63 if levels.max() < 63 else _MOST_BINS
    # A category's rarest values share a code. The features' come commonest first already.
    many = np.flatnonzero(
        (levels >= bins) & (np.arange(len(levels)) >= len(setting.encoder.levels))
    )
    ranks = {k: _ranks(columns[:, k], levels[k]) for k in many}

    def coded(columns: np.ndarray) -> np.ndarray:
        for index, rank in ranks.items():
            columns[:, index] = rank[columns[:, index].astype(int)]
        columns[:, categories] = np.minimum(columns[:, categories] + 1, bins - 1)
        return columns

    kind = "Classifier" if setting.binary else "Regressor"
    model = getattr(ensemble, f"HistGradientBoosting{kind}")(
        max_iter=200,
        learning_rate=0.15,
        max_leaf_nodes=15,
        max_bins=bins,
        l2_regularization=12.0,
        categorical_features=categories,
        early_stopping=True,
        n_iter_no_change=8,
        random_state=0,
    )
    columns = coded(columns)
    for index in np.flatnonzero(~categories):
        columns[:, index] = _coarse(columns[:, index], bins)
    model.fit(columns, rows.target, sample_weight=rows.weight)
    return lambda *parts: _expectation(model, coded(np.column_stack(parts)))


def _ranks(codes: np.ndarray, count: int) -> np.ndarray:
    """Each code's place by how common it is, and lastly -1 for the code -1."""
    rows = np.bincount(codes[codes >= 0].astype(int), minlength=count)
    return np.append(np.argsort(np.argsort(-rows, kind="stable")), -1)


def _coarse(column: np.ndarray, count: int) -> np.ndarray:
    """The nearest of ``count`` quantiles. scikit-learn takes far longer to find weighted ones than
    to grow the trees."""
    ordered = np.sort(column)
    if np.count_nonzero(np.diff(ordered)) < count:
        return column
    centres = ordered[np.linspace(0, len(ordered) - 1, 2 * count + 1).astype(int)[1::2]]
    return centres[((centres[1:] + centres[:-1]) / 2).searchsorted(column)]


@dataclass(frozen=True)
class OnQuarter(Regressor):
    """Another ``model``, as a log of a quarter of the size would have fitted it."""

    model: Regressor

    @property
    def kind(self) -> str:
        return ON_QUARTER

    def fitter(self, rows: Examples, setting: Setting) -> Callable[[int], Fitted]:
        return self.model.fitter(rows.take(np.arange(0, len(rows.fold), 4)), setting)


@dataclass(frozen=True)
class Supplied(Regressor):
    """The user's scikit-learn estimator, on the vector, indicators of the type, and the offer's
    numbers and indicators of its categories."""

    estimator: Any = field(default=None, compare=False)

    @property
    def kind(self) -> str:
        return type(self.estimator).__name__

    def fit(self, rows: Examples, setting: Setting) -> Fitted:
        from sklearn.utils.validation import has_fit_parameter

        model = seeded_clone(self.estimator, 0)
        if not (weighted := has_fit_parameter(model, "sample_weight")) and np.ptp(rows.weight):
            # Drawing rows by their weight says the same to a model that takes none.
            size, shares = len(rows.weight), rows.weight / rows.weight.sum()
            rows = rows.take(np.random.default_rng(0).choice(size, size, p=shares))
        weights = {"sample_weight": rows.weight} if weighted else {}

        traits = setting.traits

        def inputs(encoded: np.ndarray, types: np.ndarray, offers: np.ndarray) -> np.ndarray:
            columns = [setting.encoder.vectors(encoded), np.eye(setting.types)[types]]
            for values, count in zip(offers.T, traits.levels, strict=True):
                if count <= _MOST_INDICATORS:
                    columns.append(
                        values[:, None] == np.arange(count) if count else values[:, None]
                    )
            return np.hstack(columns)

        self._try(
            lambda: model.fit(inputs(*rows.asked(traits).flat(traits)), rows.target, **weights)
        )
        width = (
            setting.encoder.vector_size
            + setting.types
            + traits.sizes.clip(max=_MOST_INDICATORS).sum()
        )
        return _in_pieces(
            lambda *x: self._try(lambda: _expectation(model, inputs(*x))), traits, width
        )

    @staticmethod
    def _try(work: Any) -> Any:
        try:
            return work()
        except Exception as error:
            raise InputError(f"The outcome model failed: {describe(error)}") from error


def _expectation(model: Any, inputs: np.ndarray) -> np.ndarray:
    if hasattr(model, "predict_proba"):
        predicted = model.predict_proba(inputs) @ np.asarray(model.classes_, float)
    else:
        predicted = np.asarray(model.predict(inputs), float).reshape(len(inputs))
    if not np.isfinite(predicted).all():
        raise ValueError("it predicted a value that is not a finite number")
    return predicted
