"""The parts of Θ's file, with the type and the range of each."""

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from replay.logs import size_limits
from replay.theta.fit_options import MAX_CANDIDATES, MAX_DEGREE, MAX_TYPES
from replay.utils.documents import Count, Finite, Positive, Share, Whole

FORMAT = 4
KIND = "replay-theta"

# JSON can spell half of a character, which cannot be printed or stored.
Text = Annotated[str, Meta(pattern=r"^[^\ud800-\udfff]*$")]
#: A feature's value. None is a missing one.
Level = Text | Finite | None
# A log's rewards are within 1e50. These bounds are far beyond that, and can still be squared.
Amount = Annotated[float, Meta(ge=-1e100, le=1e100)]
Size = Annotated[float, Meta(ge=0, le=1e100)]
Weight = Annotated[float, Meta(ge=-1e6, le=1e6)]
Deviation = Annotated[float, Meta(ge=1e-12, le=1e6)]
Rates = Annotated[list[Share], Meta(min_length=1, max_length=MAX_CANDIDATES)]
Family = Annotated[tuple[Count, ...], Meta(max_length=MAX_DEGREE)]


class Part(msgspec.Struct, forbid_unknown_fields=True):
    """A field that is misspelt is refused, and not taken for one that is absent."""


class FeaturePart(Part):
    name: Text
    kind: Literal["text", "number"]
    levels: list[Level]
    scale: Annotated[list[Finite], Meta(min_length=4, max_length=4)] | None = None
    open_ended: bool = False


class EncoderPart(Part):
    features: list[FeaturePart]


class TypesPart(Part):
    names: Annotated[list[Text], Meta(min_length=1, max_length=MAX_TYPES)]
    combinations: list[list[Level]] | None
    slopes: list[list[Amount]]
    offsets: list[Amount]


class BasisPart(msgspec.Struct):
    """The fields of ``model`` that say what the terms are."""

    families: list[Family]
    rotation: list[list[Weight]]
    centres: list[Weight]
    squares: list[Annotated[float, Meta(ge=0, le=1e12)]]
    neighbourhoods: list[Annotated[list[list[Weight]], Meta(min_length=1)]] = msgspec.field(
        default_factory=list
    )


class WeightsPart(Part):
    """The other fields of ``model``. A Θ that knows click rates only by type has none of them."""

    shared: list[Weight]
    own: list[list[Weight]]
    deviations: list[list[Deviation]]
    roots: list[list[Weight]]
    prior: list[list[Deviation]]
    offsets: list[Weight] = msgspec.field(default_factory=list)
    offset_deviations: list[Deviation] = msgspec.field(default_factory=list)


class OffersPart(Part):
    """What the model reads of an offer beside its name, and which of all those slots it crosses."""

    items: EncoderPart
    pairs: EncoderPart
    crossed: list[bool]


class RewardsPart(Part):
    """Each pair is without a click, and with one."""

    means: list[list[tuple[Amount, Amount]]]
    errors: list[list[tuple[Size, Size]]]
    spread: list[tuple[Size, Size]]


class OutcomePart(Part):
    name: Text
    means: list[list[tuple[Size, Size]]]
    counts: list[list[tuple[Size, Size]]] | None
    dispersion: Size
    weights: WeightsPart | None


class CalibrationBand(Part):
    share: Finite
    predicted: Finite
    observed: Finite


class MeanRates(Part):
    observed: Finite
    fit: Finite
    candidates: Finite


class OwnTypesPart(Part):
    arrow: Text
    paths: dict[Text, Annotated[list[Text], Meta(min_length=2, max_length=size_limits.NESTING)]]
    with_nan: list[Text]


class ActionPart(Part):
    key: Text
    is_numbered: bool
    is_given: bool
    has_lists: bool


class SummaryPart(msgspec.Struct):
    """The fields that are read. Any others are kept as they are."""

    rows: Positive
    rows_fitted: Count
    clicks: Count
    degree: Count
    terms: Count
    fingerprint: Text
    strength: Size
    log_loss: Size
    constant_log_loss: Size
    calibration: list[CalibrationBand]
    resource_rows: list[Count]
    resource_clicks: list[Count]
    mean_rates: MeanRates | None = None
    sketch: list[tuple[Finite | None, Whole | None, Text]] = msgspec.field(default_factory=list)
    own_types: OwnTypesPart | None = None
    action: ActionPart | None = None


class WarningPart(Part):
    code: Text
    message: Text


class ThetaFile(msgspec.Struct):
    """Lists go by type, then by resource. ``model`` is a ``BasisPart`` with a ``WeightsPart``."""

    resources: Annotated[list[Text], Meta(min_length=1, max_length=size_limits.RESOURCES)]
    encoder: EncoderPart
    types: TypesPart
    shares: list[Share]
    candidates: list[list[Rates]]
    model: dict[str, Any]
    summary: SummaryPart
    warnings: list[WarningPart]
    rewards: RewardsPart | None
    outcomes: list[OutcomePart]
    delays: list[list[Annotated[int, Meta(ge=0, le=10**15)]]] | None
    offers: OffersPart | None = None
