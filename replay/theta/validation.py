"""How the parts of a Θ must agree, whether it was read from a file or built in memory.

Kernels check no index, so this is what keeps a type below ``candidates.shape[0]``.
"""

import json
import math
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from msgspec.structs import asdict

from replay.features.basis import Basis
from replay.features.encoder import Encoder, Feature
from replay.features.traits import TraitEncoder
from replay.logs.values import OwnTypes
from replay.theta.delays import BIN_ENDS
from replay.theta.file_format import (
    BasisPart,
    FeaturePart,
    Level,
    ThetaFile,
    TypesPart,
    WeightsPart,
)
from replay.theta.further import Further
from replay.theta.row_model import Weights
from replay.utils.documents import Axis, Flaw, converted, require_shape
from ulwe.beliefs.polynomial import Polynomial
from ulwe.beliefs.traits import Traits

# Shares that were rounded by hand still pass.
_SHARES_TOLERANCE = 0.02
# Weights are stored to six figures, so a variance may pass its prior by this factor.
_ROUNDING = 1.001


class Checked(NamedTuple):
    """A Θ's content, and what had to be built to check it."""

    file: ThetaFile
    encoder: Encoder
    basis: Basis
    weights: Weights | None
    offers: TraitEncoder
    further: tuple[Further, ...]


def checked(content: dict[str, Any]) -> Checked:
    """Raise ``Flaw`` for the first part that is wrong."""
    file = converted(content, ThetaFile)
    _require_distinct("resources", file.resources)
    _check_shapes(file)
    if not math.isclose(total := sum(file.shares), 1, abs_tol=_SHARES_TOLERANCE):
        raise Flaw("shares", f"adds up to {total:g}, not 1")
    _require_storable("summary", content["summary"])
    if file.summary.own_types:
        _require_arrow(content["summary"]["own_types"])
    encoder = checked_encoder(file.encoder.features)
    basis = _checked_basis(converted(file.model, BasisPart, "model"), encoder)
    _check_types(file.types, encoder, basis)
    weights, offers = None, _checked_offers(file)
    if others := {k: v for k, v in file.model.items() if k not in BasisPart.__struct_fields__}:
        stored = converted(others, WeightsPart, "model")
        weights = _checked_weights(stored, basis.polynomial, offers.traits(), "model")
    _require_distinct("outcomes", (each.name for each in file.outcomes))
    further = []
    for index, each in enumerate(file.outcomes):
        like = basis.polynomial, offers.traits(), f"outcomes[{index}].weights"
        own = _checked_weights(each.weights, *like) if each.weights else None
        counts = None if each.counts is None else np.array(each.counts)
        further.append(Further(each.name, np.array(each.means), counts, each.dispersion, own))
    return Checked(file, encoder, basis, weights, offers, tuple(further))


def _require_arrow(own_types: dict[str, Any]) -> None:
    try:
        OwnTypes.from_dict(own_types)
    except (ValueError, OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
        raise Flaw("summary.own_types.arrow", "is no Arrow schema") from None


def _check_shapes(file: ThetaFile) -> None:
    types = Axis("type", len(file.types.names))
    resources = Axis("of `resources`", len(file.resources))
    require_shape("shares", file.shares, types)
    require_shape("candidates", file.candidates, types, resources)
    candidates = Axis("candidate", len(file.candidates[0][0]))
    require_shape("candidates", file.candidates, types, resources, candidates)
    require_shape("summary.resource_rows", file.summary.resource_rows, resources)
    require_shape("summary.resource_clicks", file.summary.resource_clicks, resources)
    if file.rewards is not None:
        require_shape("rewards.means", file.rewards.means, types, resources)
        require_shape("rewards.errors", file.rewards.errors, types, resources)
        require_shape("rewards.spread", file.rewards.spread, resources)
    for index, outcome in enumerate(file.outcomes):
        require_shape(f"outcomes[{index}].means", outcome.means, types, resources)
        if outcome.counts is not None:
            require_shape(f"outcomes[{index}].counts", outcome.counts, types, resources)
    if file.delays is not None:
        require_shape("delays", file.delays, resources, Axis("bin of delay", len(BIN_ENDS)))


def _checked_offers(file: ThetaFile) -> TraitEncoder:
    if (stored := file.offers) is None:
        return TraitEncoder.of_names(tuple(file.resources))
    items = checked_encoder(stored.items.features, "offers.items")
    pairs = checked_encoder(stored.pairs.features, "offers.pairs")
    offers = TraitEncoder(tuple(file.resources), items, pairs, tuple(stored.crossed))
    require_shape("offers.crossed", stored.crossed, Axis("slot", len(offers.levels)))
    return offers


def checked_encoder(features: list[FeaturePart], part: str = "encoder") -> Encoder:
    _require_distinct(f"{part}.features", (feature.name for feature in features))
    for index, feature in enumerate(features):
        where = f"{part}.features[{index}]"
        for place, level in enumerate(feature.levels):
            _require_kind(f"{where}.levels[{place}]", level, feature.kind)
        _require_distinct(f"{where}.levels", feature.levels)
        if feature.scale is not None:
            _check_scale(f"{where}.scale", feature.scale, feature.kind)
    return Encoder([Feature(**asdict(feature)) for feature in features])


def _check_scale(where: str, scale: list[float], kind: str) -> None:
    low, high, _, deviation = scale
    if kind != "number":
        raise Flaw(where, "must be null for a feature that is text")
    if low > high or deviation <= 0:
        raise Flaw(where, "must be a low, a high that is no lower, a mean and a deviation above 0")


def _checked_basis(stored: BasisPart, encoder: Encoder) -> Basis:
    numbers = Axis("numeric feature", len(encoder.numeric))
    families = Axis("family", len(stored.families))
    require_shape("model.rotation", stored.rotation, numbers, numbers)
    require_shape("model.centres", stored.centres, families)
    require_shape("model.squares", stored.squares, families)
    maps = Axis("map", len(stored.neighbourhoods))
    points = Axis("centre", len(stored.neighbourhoods[0]) if maps.length else 0)
    require_shape("model.neighbourhoods", stored.neighbourhoods, maps, points, numbers)
    levels = (*encoder.levels, *[points.length] * maps.length)
    centres, squares = np.array(stored.centres), np.array(stored.squares)
    try:
        polynomial = Polynomial(levels, tuple(stored.families), centres, squares)
    except ValueError as error:
        raise Flaw("model.families", f"does not fit the encoder ({error})") from None
    rotation = np.reshape(stored.rotation, (numbers.length, numbers.length))
    shape = maps.length, points.length, numbers.length
    return Basis(rotation, polynomial, centres=np.reshape(stored.neighbourhoods, shape))


def _check_types(stored: TypesPart, encoder: Encoder, basis: Basis) -> None:
    types = Axis("type", len(stored.names))
    if types.length > 1 and not encoder.features:
        raise Flaw("encoder", "has no features, so nothing tells the types apart")
    require_shape("types.offsets", stored.offsets, types)
    require_shape("types.slopes", stored.slopes, Axis("term", basis.polynomial.size), types)
    if stored.combinations is None:
        return
    features = Axis("feature", len(encoder.features))
    require_shape("types.combinations", stored.combinations, types, features)
    for index, values in enumerate(stored.combinations):
        for place, feature in enumerate(encoder.features):
            _require_kind(f"types.combinations[{index}][{place}]", values[place], feature.kind)
    _require_distinct("types.combinations", map(tuple, stored.combinations))


def _checked_weights(
    stored: WeightsPart, polynomial: Polynomial, traits: Traits, part: str
) -> Weights:
    count, row = len(traits.slot_of_row), "resource" if traits.are_names else "crossed value"
    rows, terms = Axis(row, count), Axis("term", polynomial.size)
    require_shape(f"{part}.shared", stored.shared, terms)
    require_shape(f"{part}.own", stored.own, rows, terms)
    own_and_shared = Axis(f"{row}, and one for the shared weights", count + 1)
    require_shape(f"{part}.deviations", stored.deviations, own_and_shared, terms)
    slots = Axis("slot, and one for the shared weights", len(traits.levels) + 1)
    require_shape(f"{part}.prior", stored.prior, slots, Axis("family", len(polynomial.families)))
    require_shape(f"{part}.roots", stored.roots, rows)
    pairs = Axis("pair of weights", len(stored.roots[0]) if count else 1)
    require_shape(f"{part}.roots", stored.roots, rows, pairs)
    offsets = Axis("value that is not crossed", len(traits.slot_of_offset))
    require_shape(f"{part}.offsets", stored.offsets, offsets)
    require_shape(f"{part}.offset_deviations", stored.offset_deviations, offsets)
    parts = {name: np.array(values) for name, values in asdict(stored).items()}
    parts["own"] = parts["own"].reshape(count, terms.length)
    parts["roots"] = parts["roots"].reshape(count, pairs.length)
    weights = Weights(**parts)
    try:
        model = weights.model(polynomial, traits)
    except ValueError as error:
        raise Flaw(f"{part}.roots", f"does not fit the weights ({error})") from None
    # Data only ever narrow the prior. A learner that revises the prior relies on that.
    scales = np.sqrt(model.prior_variances[:-1, : model.covariance.shape[-1], None])
    shares = [
        np.linalg.eigvalsh(model.covariance / (scales * scales.transpose(0, 2, 1))),
        model.variances / model.prior_variances,
        model.offsets.variances / model.prior_of_offsets,
    ]
    if max(each.max(initial=0.0) for each in shares) > _ROUNDING:
        raise Flaw(part, "has weights that are less sure than its `prior`")
    return weights


def _require_kind(where: str, level: Level, kind: str) -> None:
    if level is not None and isinstance(level, str) != (kind == "text"):
        raise Flaw(where, f"does not fit its feature, whose kind is {kind}")


def _require_distinct(where: str, entries: Iterable[Hashable]) -> None:
    first: dict[Hashable, int] = {}
    for index, entry in enumerate(entries):
        if first.setdefault(entry, index) != index:
            raise Flaw(f"{where}[{index}]", f"repeats `{where}[{first[entry]}]`")


def _require_storable(where: str, fields: dict[str, Any]) -> None:
    """Fields that nothing reads are written again with the rest."""
    for name, value in fields.items():
        try:
            json.dumps(value, allow_nan=False)
        except (ValueError, TypeError):
            raise Flaw(f"{where}.{name}", "holds something that JSON cannot") from None
