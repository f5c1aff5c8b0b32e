"""A scenario: the description of a world, bundled or from the user's TOML file."""

import math
import tomllib
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Any

from replay.logs import size_limits
from replay.utils.errors import InputError, require_whole
from replay.utils.files import read_text
from replay.utils.specs import literal, parse_spec

_FOLDER = Path(__file__).parent / "scenarios"
_CHOICES = {
    "budgets": ("tight", "loose", "none"),
    "arrivals": ("steady", "daily", "shift"),
    "logging": ("uniform", "skewed", "adaptive"),
    "period": ("", "hour", "day", "week"),
    "cap_period": ("", "hour", "day", "week"),
    "assignment": ("row", "user"),
    "shape": ("linear", "curved", "products", "niches"),
}
_FEWEST_VALUES = 4
_TAKEN = {
    "time",
    "resource",
    "click",
    "propensity",
    "reward",
    "user_id",
    "cost",
    "unsubscribed",
    "page_id",
    "position",
}
_RANGES = {"history": (0, 0.99), "click_rate": (1e-6, 1), "spread": (0, 3), "drift": (0, 3)}
_RANGES |= {"amounts": (0, 3), "swing": (0, 3), "visits": (1, 1e6), "cost_limit": (0, math.inf)}
_RANGES |= {"turn": (0, 1), "fallback": (0, 1), "keenness": (0, 3), "costs": (0, 1e12)}
_RANGES |= {"lifetime": (1e-6, 1e6), "quirks": (0, 3)}
_RANGES |= {"unsubscribes": (0, 0.5), "unsubscribe_limit": (0, math.inf), "minimum": (0, 1)}
# The keys that a catalogue's world does without.
_WITHOUT_CATALOGUE = (
    "rates",
    "capacity",
    "default",
    "fallback",
    "visits",
    "slots",
    "categories",
    "minimum",
)


@dataclass(frozen=True)
class Scenario:
    """The keys of a scenario file; docs/simulator.md describes each."""

    description: str = ""
    rows: int = 100_000
    history: float = 0.2
    resources: int | list[str] = 8
    types: int | list[str] | dict[str, list[str]] = 8
    continuous: int = 0
    click_rate: float = 0.03
    spread: float = 0.5
    rates: list[list[float]] | None = None
    drift: float = 0.0
    revenue: list[float] | None = None
    budgets: str = "tight"
    capacity: list[float] | None = None
    arrivals: str = "steady"
    phases: list[dict[str, Any]] = field(default_factory=list)
    logging: str = "uniform"
    world: int = 0
    redraw: bool = False
    amounts: float = 0.0
    offer_cost: float | list[float] = 0.0
    click_cost: float | list[float] = 0.0
    default: str = ""
    period: str = ""
    cost_limit: float = math.inf
    swing: float = 0.0
    visits: float = 1.0
    assignment: str = "row"
    strength: float | None = None
    shape: str = "linear"
    turn: float = 0.5
    foretold: bool = True
    fallback: float = 0.0
    days: int = 7
    keenness: float = 0.0
    categories: int = 0
    category_values: int = 300
    slots: int = 1
    cap: int = 0
    cap_period: str = ""
    costs: float = 0.0
    unsubscribes: float = 0.0
    unsubscribe_limit: float = math.inf
    minimum: float = 0.0
    candidates: int = 0
    advertisers: int = 40
    item_categories: int = 12
    lifetime: float = 0.25
    quirks: float = 0.0

    def __post_init__(self) -> None:
        require_whole("rows", self.rows, 2, 4_000_000_000)
        require_whole("continuous", self.continuous, 0, 200)
        require_whole("categories", self.categories, 0, 50)
        require_whole("category_values", self.category_values, 2, 5_000)
        require_whole("candidates", self.candidates, 0, size_limits.CANDIDATES)
        require_whole("advertisers", self.advertisers, 1, size_limits.RESOURCES)
        require_whole("item_categories", self.item_categories, 1, 1_000)
        require_whole("days", self.days, 1, 3_660)
        require_whole("world", self.world, 0, 2**32 - 1)
        for key, choices in _CHOICES.items():
            if getattr(self, key) not in choices:
                choices = tuple(filter(None, choices))
                raise InputError(
                    f"{key} is {getattr(self, key)!r}. Choose from {', '.join(choices)}."
                )
        for key, (low, high) in _RANGES.items():
            _numbers(key, [getattr(self, key)], 1, low, high)
        for key in ("redraw", "foretold"):
            if not isinstance(getattr(self, key), bool):
                raise InputError(f"{key} is {getattr(self, key)!r}. It must be true or false.")
        resources, types = len(self.resource_names), math.prod(map(len, self.features.values()))
        require_whole("The number of types", types, 1, 256)
        for key, high in (("revenue", 1e12), ("capacity", math.inf)):
            if getattr(self, key) is not None:
                _numbers(key, getattr(self, key), resources, 0, high)
        if self.rates is not None:
            if not isinstance(self.rates, list) or len(self.rates) != types:
                raise InputError(f"rates must hold a row for each of the {types} types.")
            for row in self.rates:
                _numbers("each row of rates", row, resources, 0, 1)
        self._check_features()
        self._check_phases(types)
        self._check_campaign(resources)
        self._check_caps(resources)
        if self.candidates:
            self._check_catalogue()

    def _check_features(self) -> None:
        if self.shape == "products" and self.continuous < 2:
            raise InputError("shape products needs pairs of features. Set continuous to 2 or more.")
        if self.keenness and not (self.continuous or self.categories):
            raise InputError("keenness is an effect of features. Set continuous or categories.")
        if taken := set(self.category_sizes) & set(self.features):
            raise InputError(f"categories adds a column {min(taken)}. Rename the one in [types].")

    def _check_campaign(self, resources: int) -> None:
        for key in ("offer_cost", "click_cost"):
            cost = getattr(self, key)
            given = (cost, resources) if isinstance(cost, list) else ([cost], 1)
            _numbers(key, *given, 0, 1e12)
        if self.strength is not None:
            _numbers("strength", [self.strength], 1, 0, 3)
        if self.default != "" and str(self.default) not in self.resource_names:
            raise InputError(f"default is {self.default!r}. Name one of the resources.")
        if self.cost_limit < math.inf and not (self.offer_cost or self.click_cost or self.costs):
            raise InputError("cost_limit needs an offer_cost, a click_cost or costs.")
        if self.unsubscribe_limit < math.inf and not self.unsubscribes:
            raise InputError("unsubscribe_limit needs unsubscribes above 0.")
        if self.assignment == "user" and (self.visits == 1 or self.logging == "adaptive"):
            raise InputError("assignment by user needs visits above 1, and logging that is fixed.")

    def _check_caps(self, resources: int) -> None:
        require_whole("slots", self.slots, 1, min(resources, 100))
        require_whole("cap", self.cap, 0, 1_000)
        if self.cap and self.visits == 1:
            raise InputError("cap is for each user, so it needs visits above 1.")
        if (self.cap or self.slots > 1) and (self.continuous or self.categories):
            raise InputError(
                "The optimum under slots or a cap is known only by type. Set continuous and "
                "categories to 0."
            )

    def _check_catalogue(self) -> None:
        usual = {each.name: each.default for each in fields(self)}
        if given := [key for key in _WITHOUT_CATALOGUE if getattr(self, key) != usual[key]]:
            raise InputError(f"candidates cannot go with {given[0]}. Leave one of them out.")
        if self.logging == "adaptive" or (self.amounts and self.budgets != "none"):
            raise InputError("candidates needs logging that is fixed, and with amounts no budgets.")
        if self.live_items < self.candidates:
            raise InputError(
                f"Only {self.live_items:,} items are live at a time, too few for the candidates. "
                "Raise resources or lifetime."
            )

    def _check_phases(self, types: int) -> None:
        for phase in self.phases if isinstance(self.phases, list) else [self.phases]:
            if not isinstance(phase, dict) or set(phase) != {"length", "mix"}:
                raise InputError("Each of the [[phases]] needs a length and a mix, and no more.")
            _numbers("a phase's length", [phase["length"]], 1, 1e-9, 1e12)
            _numbers("a phase's mix", phase["mix"], types, 0, 1e12)
            if not any(phase["mix"]):
                raise InputError("A phase's mix is all zeros. Give some type a share.")

    @cached_property
    def resource_names(self) -> list[str]:
        if self.candidates:
            return _names("resources", self.resources, "item", size_limits.RESOURCES)
        return _names("resources", self.resources, "offer", size_limits.CANDIDATES)

    @property
    def live_items(self) -> int:
        return round(len(self.resource_names) * self.lifetime / (1 + self.lifetime))

    @property
    def category_sizes(self) -> dict[str, int]:
        """How many values each of the wide categories has. They fall evenly in ratio to 4."""
        most, steps = self.category_values, max(self.categories - 1, 1)
        ratio = min(_FEWEST_VALUES / most, 1)
        return {f"c{k + 1}": round(most * ratio ** (k / steps)) for k in range(self.categories)}

    @property
    def features(self) -> dict[str, list[str]]:
        """The categorical columns. Each combination of their values is a type."""
        if not isinstance(self.types, dict):
            return {"segment": _names("types", self.types, "segment", 256)}
        if not self.types or _TAKEN & set(self.types):
            raise InputError(f"[types] needs columns other than {', '.join(sorted(_TAKEN))}.")
        return {key: _names(f"types.{key}", levels, key, 256) for key, levels in self.types.items()}


def bundled_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}


def load_scenario(spec: str) -> Scenario:
    """From ``name``, ``file.toml``, or either with ``:key=value,...`` to override keys."""
    name, overrides = parse_spec(spec)
    bundled = bundled_scenarios()
    if name not in bundled and not name.endswith(".toml") and not Path(name).is_file():
        raise InputError(
            f"There is no scenario {name!r}. Name a .toml file or one of {', '.join(bundled)}."
        )
    try:
        keys = tomllib.loads(read_text(bundled.get(name, name), "a scenario file"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{name} is not valid TOML: {error}. Mend that line.") from error
    keys |= {key: literal(value) for key, value in overrides.items()}
    # A named setting on the command line takes the place of the file's explicit figures.
    for named, explicit in {
        "budgets": "capacity",
        "arrivals": "phases",
        "click_rate": "rates",
    }.items():
        if named in overrides:
            keys.pop(explicit, None)
    known = [each.name for each in fields(Scenario)]
    for key in keys:
        if key not in known:
            (nearest,) = get_close_matches(key, known, n=1, cutoff=0)
            raise InputError(f"Scenario {name} has no key {key!r}. Did you mean {nearest!r}?")
    try:
        return Scenario(**keys)
    except InputError as error:
        raise InputError(f"Scenario {name}: {error}") from error


def _names(key: str, given: Any, stem: str, most: int) -> list[str]:
    if not isinstance(given, list):
        require_whole(key, given, 1, most)
        return [f"{stem}-{number:0{len(str(given))}}" for number in range(1, given + 1)]
    names = [str(name).strip() for name in given]
    if not 0 < len(names) <= most or len(set(names) - {""}) < len(names):
        raise InputError(f"{key} must be a count, or a list of 1 to {most:,} different names.")
    return names


def _numbers(key: str, values: Any, count: int, low: float, high: float) -> None:
    fitting = isinstance(values, list) and len(values) == count
    if not fitting or not all(isinstance(x, int | float) and low <= x <= high for x in values):
        shown, wanted = (
            (values[0], "a number") if fitting and count == 1 else (values, f"{count} numbers")
        )
        raise InputError(f"{key} is {shown!r}. It must be {wanted} from {low:g} to {high:g}.")
