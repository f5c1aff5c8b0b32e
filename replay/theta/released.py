"""Migrating the content of a Θ file that an earlier release wrote. Nothing else knows its format.

Formats 1 and 2 score the types on a list of terms, each a product of columns. A feature has a
column for its number, if it has a scale, and then one for each of its levels. Those terms are all
among a ``Polynomial``'s, so the same scores can be spelt in today's way. The files' `coefficients`
are left out: they have no standard errors, so they make no model of each row, and the click rates
are those in `candidates`.
"""

import math
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta

from replay.features.encoder import Encoder, Feature
from replay.logs.values import OwnTypes
from replay.theta.file_format import FORMAT, Amount, EncoderPart, FeaturePart, Part, TypesPart
from replay.theta.fit_options import MAX_DEGREE
from replay.theta.validation import checked_encoder
from replay.utils.documents import Axis, Count, Flaw, converted, require_shape
from ulwe.beliefs.polynomial import Polynomial
from ulwe.outcomes import COST

# Those releases refused features that make more terms. Today's have an intercept as well.
_MOST_TERMS = 10_000 + 1


class _EncoderWithTerms(Part):
    """``centre`` is the terms' mean, which is taken off them."""

    features: list[FeaturePart]
    terms: list[Annotated[list[Count], Meta(min_length=1, max_length=MAX_DEGREE)]]
    centre: list[Amount]


class _Format2(msgspec.Struct):
    encoder: _EncoderWithTerms
    types: TypesPart


class _SummaryWithWords(msgspec.Struct):
    own_types: dict[str, Literal["integer", "digits", "flag", "text"]] | None = None


class _Format3(msgspec.Struct):
    encoder: EncoderPart
    summary: _SummaryWithWords


class _Column(NamedTuple):
    """A slot of today's encoder, and the code that the column indicates. A number has 0."""

    slot: int
    code: int


def migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    if version < 2:
        content = content | {"rewards": None}
    if version < 3:
        content = content | _on_a_polynomial(converted(content, _Format2))
    if version < 4:
        content = content | {"delays": None, "outcomes": _cost_as_outcome(content.get("costs"))}
        content.pop("costs", None)
        content |= {"summary": _with_own_types(content)}
    return content | {"format": FORMAT}


def _cost_as_outcome(costs: Any) -> list[dict[str, Any]]:
    """Only its means were kept, so policies do not go on learning it."""
    known = {"name": COST, "means": costs, "counts": None, "dispersion": 0.0, "weights": None}
    return [] if costs is None else [known]


def _with_own_types(content: dict[str, Any]) -> dict[str, Any]:
    """The summary named a few types, where they were not those of Θ's view."""
    old = converted(content, _Format3)
    if not old.summary.own_types:
        return dict(content["summary"])
    kinds = {feature.name: feature.kind for feature in old.encoder.features}
    own_types = OwnTypes.named({**kinds, **old.summary.own_types})
    return dict(content["summary"]) | {"own_types": own_types.to_dict()}


def _on_a_polynomial(old: _Format2) -> dict[str, Any]:
    """The parts `encoder`, `types` and `model`, which give each customer the same scores."""
    encoder = checked_encoder(old.encoder.features)
    count = Axis("term", len(old.encoder.terms))
    types = Axis("type", len(old.types.names))
    require_shape("encoder.centre", old.encoder.centre, count)
    require_shape("types.slopes", old.types.slopes, count, types)
    old_slopes = np.reshape(old.types.slopes, (count.length, types.length))
    terms = _terms_of(old.encoder.terms, encoder)
    polynomial = _polynomial_of(terms, encoder)

    # A context's numbers are clipped, and these were not. So each is shrunk to within 1, and its
    # slopes grow to match.
    reaches = [_reach(feature) for feature in encoder.numeric]
    shrunk_by = reaches + [1.0] * len(encoder.coded)
    family_of = {family: index for index, family in enumerate(polynomial.families)}
    slopes = np.zeros((polynomial.size, types.length))
    slopes[0] = -np.array(old.encoder.centre) @ old_slopes
    for term, own in zip(terms, old_slopes.tolist(), strict=True):
        family = family_of[tuple(column.slot for column in term)]
        strides = polynomial.strides[family, -len(term) :]
        place = polynomial.starts[family] + strides @ [column.code for column in term]
        halved = 2 ** (len(term) - 1)  # each factor after the first was halved
        factor = math.prod(shrunk_by[column.slot] for column in term) / halved
        slopes[place] += [slope * factor for slope in own]
    return {
        "encoder": {"features": msgspec.to_builtins(old.encoder.features)},
        "types": msgspec.to_builtins(old.types) | {"slopes": slopes.tolist()},
        "model": {
            "families": polynomial.families,
            "rotation": np.diag([1 / reach for reach in reaches]).tolist(),
            "centres": polynomial.centres.tolist(),
            "squares": polynomial.squares.tolist(),
        },
    }


def _terms_of(stored: list[list[int]], encoder: Encoder) -> list[list[_Column]]:
    """Each term's columns, in the order of their slots."""
    columns = []
    for index, feature in enumerate(encoder.features):
        if feature.is_flag:
            raise Flaw(f"encoder.features[{index}]", "has a scale, so its only level can be null")
        if feature.scale is not None:
            columns.append(_Column(encoder.numeric.index(feature), 0))
        if feature.levels:
            slot = len(encoder.numeric) + encoder.coded.index(feature)
            columns += [_Column(slot, code) for code in range(len(feature.levels))]
    for index, term in enumerate(stored):
        if max(term) >= len(columns):
            raise Flaw(f"encoder.terms[{index}]", "names a column that the features lack")
    return [sorted(columns[column] for column in term) for term in stored]


def _polynomial_of(terms: list[list[_Column]], encoder: Encoder) -> Polynomial:
    """With each term's family, uncentred. Only a model of each row reads the squares."""
    levels = encoder.levels

    def has_a_category(family: tuple[int, ...]) -> bool:
        return any(levels[slot] for slot in family)

    found = dict.fromkeys(tuple(column.slot for column in term) for term in terms)
    families = ((), *sorted(found, key=has_a_category))
    polynomial = Polynomial(levels, families, np.zeros(len(families)), np.ones(len(families)))
    if polynomial.size > _MOST_TERMS:
        raise Flaw("encoder.terms", "crosses more values than any release could")
    return polynomial


def _reach(feature: Feature) -> float:
    """The furthest from 0 that its number can be, or 1 if that is more."""
    assert feature.scale is not None
    low, high, _, _ = feature.scale
    return max(abs(feature.number_of(low)), abs(feature.number_of(high)), 1.0)
