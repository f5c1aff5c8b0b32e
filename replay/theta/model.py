"""Θ: what policies know from the history."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl

from replay.features.basis import Basis
from replay.features.encoder import Encoder, Feature
from replay.features.traits import TraitEncoder
from replay.logs.catalogue import Catalogue
from replay.logs.store.stream import Rows
from replay.logs.values import OwnTypes
from replay.theta.assigning import Types
from replay.theta.display import sections
from replay.theta.file_format import FORMAT, KIND
from replay.theta.fingerprint import fingerprint
from replay.theta.further import Further
from replay.theta.released import migrated
from replay.theta.row_model import Weights, model_part, row_scores
from replay.theta.validation import checked
from replay.utils.attribute_docs import lists_attributes
from replay.utils.blocks import Alert, as_html, as_text
from replay.utils.documents import Flaw, format_of, json_object
from replay.utils.errors import InputError, Notice
from replay.utils.files import PathLike, read_text, write_text
from replay.utils.shrinkage import Means
from ulwe import Outcome
from ulwe.beliefs.model import Model


@lists_attributes
@dataclass(frozen=True, eq=False, repr=False)
class Theta:
    """Θ: candidate click rates for each type of customer, and a way to give new customers a type.

    Get one from ``fit_theta`` or ``Theta.load``. Print it, or let a notebook show it. The methods
    for users are ``assign``, ``to_dict``, ``save`` and ``load``. The others may change.

    Example:
        >>> import replay
        >>> theta = replay.fit_theta("sample_data/logs.parquet")
        >>> theta.candidates.shape
        (4, 4, 16)
    """

    resources: tuple[str, ...]
    """The names of the resources."""
    candidates: np.ndarray
    """The click rates that the history leaves plausible, shape (types, resources, candidates)."""
    shares: np.ndarray
    """Each type's share of the history's arrivals."""
    warnings: tuple[Notice, ...]
    """What was doubtful about the fit."""
    _encoder: Encoder
    _types: Types
    _basis: Basis
    _weights: Weights | None
    _offers: TraitEncoder
    _summary: dict[str, Any]
    _rewards: Means | None = None
    _further: tuple[Further, ...] = ()
    _delays: np.ndarray | None = None

    def __post_init__(self) -> None:
        try:
            checked(self.to_dict())
        except Flaw as flaw:
            raise InputError(
                f"This Θ's parts do not fit together: {flaw}. Mend that, or fit Θ again."
            ) from None
        object.__setattr__(self, "candidates", np.asarray(self.candidates, float))
        object.__setattr__(self, "shares", np.asarray(self.shares, float))

    def __repr__(self) -> str:
        return as_text([*map(Alert, self.warnings), *sections(self)])

    def _repr_html_(self) -> str:
        return as_html([*map(Alert, self.warnings), *sections(self)])

    @property
    def types(self) -> tuple[str, ...]:
        """A description of each customer type."""
        return tuple(self._types.names)

    @property
    def features(self) -> tuple[str, ...]:
        """The columns that ``assign`` reads."""
        return tuple(self._encoder.names)

    def assign(self, customers: pl.DataFrame) -> np.ndarray:
        """The type of each customer, as a policy needs it live.

        Args:
            customers: A polars frame with a row for each customer, and a column for each of
                ``features``. A value that the history lacked gets the nearest type.

        Returns:
            For each row, an index into ``types``.

        Raises:
            InputError: If a feature is missing, or holds text where Θ knows numbers.

        Example:
            >>> import polars as pl
            >>> (index,) = theta.assign(pl.DataFrame({"device": ["mobile"], "visitor": ["new"]}))
            >>> theta.types[index]
            'device=mobile, visitor=new'
        """
        self.require_features(customers.columns, "the table")
        frame = self._encoder.conform(customers)
        scores = partial(row_scores, self._encoder, self._basis)
        return self._types.assign(frame, scores, len(customers))

    @property
    def kinds(self) -> dict[str, str]:
        """Whether each feature is a ``number`` or ``text``."""
        return {feature.name: feature.kind for feature in self._encoder.features}

    @property
    def encoded_features(self) -> list[Feature]:
        return self._encoder.features

    @property
    def vector_size(self) -> int:
        return self._encoder.vector_size

    def vectors(self, customers: pl.DataFrame) -> np.ndarray:
        """Each row's features as numbers, shape (rows, vector_size)."""
        return self._encoder.vectors(self._encode(customers))

    def contexts(self, customers: pl.DataFrame) -> np.ndarray:
        """Each row as the model of ``model_for`` reads it."""
        return self._basis.contexts(self._encode(customers))

    def _encode(self, customers: pl.DataFrame) -> np.ndarray:
        if not self.features:
            return np.zeros((len(customers), 0), np.float32)
        return self._encoder.encode(self._encoder.conform(customers))

    def encoder_for(self, features: Mapping[str, str]) -> Encoder | None:
        """Θ's own encoder, if it was made for a model of each row and covers a log with these kinds
        of features."""
        fits = self._weights is not None and self.kinds == dict(features)
        return self._encoder if fits else None

    @property
    def has_model(self) -> bool:
        """Whether it gives each offer its own click rate, since the types do not say everything."""
        exact = self._types.combinations is not None or not self.features
        return self._weights is not None and not (exact and self._offers.are_names)

    def model_for(self, catalogue: Catalogue) -> Model | None:
        """That model, for these resources."""
        if not self.has_model or self._weights is None:
            return None
        return self._for_catalogue(self._weights, catalogue)

    def _for_catalogue(self, weights: Weights, catalogue: Catalogue) -> Model:
        offers, earlier = self._offers.for_catalogue(catalogue)
        model = weights.model(self._basis.polynomial, self._offers.traits())
        return model.for_traits(offers.traits(catalogue), earlier)

    @property
    def offers(self) -> TraitEncoder:
        """What the model reads of an offer."""
        return self._offers

    def _places_of(self, resources: Sequence[str]) -> list[int]:
        index = {name: place for place, name in enumerate(self.resources)}
        return [index.get(name, -1) for name in resources]

    @property
    def has_rewards(self) -> bool:
        return self._rewards is not None

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The names of the further outcomes that it knows. A logged cost is the first."""
        return tuple(each.name for each in self._further)

    @property
    def delays(self) -> np.ndarray | None:
        """The history's clicks by resource and by bin of delay, or None if they had no times."""
        return self._delays

    def outcomes_for(self, catalogue: Catalogue) -> dict[str, Outcome]:
        """For these resources. One that Θ has not seen gets the others' mean, as from one offer."""
        order, found = self._places_of(catalogue.resources), {}
        for each in self._further:
            usual = each.means.mean(axis=1, keepdims=True)
            means, counts = np.concatenate([each.means, usual], axis=1)[:, order], np.array(np.inf)
            if each.counts is not None:
                counts = np.concatenate([each.counts, np.ones(usual.shape)], axis=1)[:, order]
            model = self._for_catalogue(each.weights, catalogue) if each.weights else None
            found[each.name] = Outcome(each.name, means, counts, each.dispersion, model)
        return found

    def require_features(self, present: Sequence[str], owner: str) -> None:
        if missing := [name for name in self.features if name not in present]:
            raise InputError(
                f"Θ was fitted on {', '.join(map(repr, missing))}, which {owner} lacks. "
                "Add the columns, or fit Θ again with --features that both have."
            )

    def rows_seen(self, log: Rows) -> int:
        """How many of the first rows of ``log`` Θ was fitted on."""
        rows = self._summary["rows"]
        same = fingerprint(log, rows, self.features) == self._summary["fingerprint"]
        return min(rows, log.rows) if same else 0

    def knowing(self, sketch: list[Any]) -> "Theta":
        """With a sketch of the rows that it was fitted on, if the log gave one."""
        return (
            replace(self, _summary=self._summary | {"sketch": [*map(list, sketch)]})
            if sketch
            else self
        )

    @property
    def sketch(self) -> list[Any]:
        return self._summary.get("sketch", [])

    def types_are_exact(self, features: Iterable[str]) -> bool:
        """Whether a type fixes the value of each of these features."""
        return self._types.combinations is not None and set(features) <= set(self.features)

    def with_own_types(self, own_types: OwnTypes, catalogue: Catalogue) -> "Theta":
        """So that a served rule or model gets its features in the types that it was scored on."""
        action = {
            "has_lists": catalogue.has_lists,
            "key": catalogue.key,
            "is_numbered": catalogue.is_numbered,
            "is_given": catalogue.is_given,
        }
        return replace(
            self, _summary=self._summary | {"own_types": own_types.to_dict(), "action": action}
        )

    @property
    def catalogue(self) -> Catalogue:
        """Its resources as its log named them, with nothing else known of them."""
        pairs: Any = {each.name: each.kind for each in self._offers.pairs.features}
        return Catalogue(self.resources, pairs=pairs, **self._summary.get("action", {}))

    @cached_property
    def own_types(self) -> OwnTypes:
        """Without a log's, those of Θ's own view."""
        stored = self._summary.get("own_types")
        return OwnTypes.from_dict(stored) if stored else OwnTypes.named(self.kinds)

    def splits_users(self, log: Rows, start: int) -> bool:
        """Whether Θ left some of this log's users out, so that they alone are to be scored."""
        return "users_split" in self._summary and self.rows_seen(log) == start

    def count_unseen(self, customers: pl.DataFrame) -> np.ndarray:
        """For each feature, how many rows hold a value that the history did not."""
        features = self._encoder.features
        return np.array([f.unseen(f.conform(customers.get_column(f.name))) for f in features], int)

    def candidates_for(self, resources: Sequence[str]) -> np.ndarray:
        """``candidates`` in the order of ``resources``. One that Θ has not seen gets each type's
        typical rate, spread by about one unit of log odds."""
        count = self.candidates.shape[2]
        typical = np.median(self.candidates, axis=(1, 2)).clip(max=1 - 1e-9)[:, None]
        odds = typical / (1 - typical) * np.exp((np.arange(count) - (count - 1) / 2) * 3.5 / count)
        usual = (odds / (1 + odds))[:, None]
        return np.concatenate([self.candidates, usual], axis=1)[:, self._places_of(resources)]

    def rewards_for(self, resources: Sequence[str]) -> Means | None:
        """The mean rewards in the order of ``resources``, or None if Θ was fitted without any.
        A resource that Θ has not seen gets the others' mean, which counts as one reward."""
        if self._rewards is None:
            return None
        means, _, spread = self._rewards
        unsure = np.hypot(spread.mean(axis=0), means.std(axis=(0, 1)))
        usual = means.mean(axis=1, keepdims=True), np.tile(unsure, (len(means), 1, 1)), unsure[None]
        order = self._places_of(resources)
        parts = zip(self._rewards, usual, strict=True)
        return Means(*(np.concatenate(part, axis=-2)[..., order, :] for part in parts))

    def to_dict(self) -> dict[str, Any]:
        """Θ as plain lists and dicts.

        Returns:
            What ``save`` writes as JSON, with the encoders and the figures of the fit.

        Example:
            >>> theta.to_dict()["summary"]["rows"]
            10000
        """
        content = {
            "kind": KIND,
            "format": FORMAT,
            "summary": self._summary,
            "warnings": [asdict(warning) for warning in self.warnings],
            "resources": self.resources,
            "shares": self.shares,
            "types": vars(self._types),
            "encoder": asdict(self._encoder),
            "candidates": self.candidates,
            "rewards": self._rewards and self._rewards._asdict(),
            "outcomes": [
                vars(x) | {"weights": x.weights and vars(x.weights)} for x in self._further
            ],
            "delays": self._delays,
            "model": model_part(self._basis, self._weights),
        }
        if not self._offers.are_names:
            parts = {name: asdict(getattr(self._offers, name)) for name in ("items", "pairs")}
            content["offers"] = parts | {"crossed": self._offers.crossed}
        return _as_lists(content)

    def save(self, path: PathLike) -> None:
        """Write Θ as JSON, for ``Theta.load``, ``evaluate(theta=...)`` or a ``Server``.

        Args:
            path: The file, which is replaced in one step.

        Raises:
            InputError: If the file cannot be written.

        Example:
            >>> theta.save("theta.json")
        """
        write_text(path, to_json(self))

    @classmethod
    def load(cls, path: PathLike) -> "Theta":
        """Read a Θ that was fitted earlier.

        Args:
            path: A file from ``save`` or from ``replay fit-theta --output``.

        Returns:
            The Θ in it.

        Raises:
            InputError: If the file is missing, damaged or from a newer version. The message names
                the part that is wrong.

        Example:
            >>> replay.Theta.load("theta.json").features
            ('device', 'visitor')
        """
        return from_json(read_text(path, "a file from `replay fit-theta --output`"), str(path))


def to_json(theta: Theta) -> str:
    return json.dumps(theta.to_dict(), allow_nan=False)


def from_json(text: str, source: str) -> Theta:
    """``source`` says where ``text`` came from, for messages."""
    try:
        content = json_object(text)
        if content.get("kind") != KIND:
            raise Flaw("kind", f"is not {KIND!r}")
        content = migrated(content, format_of(content, FORMAT, source))
        file, encoder, basis, weights, offers, further = checked(content)
    except Flaw as flaw:
        raise InputError(
            f"{source} is not a whole Θ file: {flaw}. Mend that, or write a new one with "
            "`replay fit-theta LOG --output FILE`."
        ) from None
    types, rewards = file.types, None
    if file.rewards is not None:
        rewards = Means(*(np.array(getattr(file.rewards, name)) for name in Means._fields))
    return Theta(
        resources=tuple(file.resources),
        candidates=np.array(file.candidates),
        shares=np.array(file.shares),
        warnings=tuple(Notice(each.code, each.message) for each in file.warnings),
        _encoder=encoder,
        _types=Types(types.names, types.combinations, np.array(types.slopes), types.offsets),
        _basis=basis,
        _weights=weights,
        _offers=offers,
        _summary=content["summary"],
        _rewards=rewards,
        _further=further,
        _delays=None if file.delays is None else np.array(file.delays, np.int64),
    )


def _as_lists(content: Any) -> Any:
    """A copy in which arrays and tuples are lists."""
    if isinstance(content, dict):
        return {name: _as_lists(part) for name, part in content.items()}
    if isinstance(content, list | tuple):
        return [_as_lists(entry) for entry in content]
    return content.tolist() if isinstance(content, np.ndarray | np.generic) else content
