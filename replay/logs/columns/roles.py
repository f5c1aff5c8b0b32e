"""Deciding which column plays which role."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from replay.logs import size_limits
from replay.logs.columns.numbers import click_sql
from replay.logs.columns.times import holds_clock_times, tells_time
from replay.logs.database import run
from replay.logs.names import COST, key, keys, suggestion
from replay.logs.sources.raw import Column, Raw
from replay.utils.errors import InputError
from replay.utils.phrases import listed, shown

# A role's usual names, in tiers. The first tier that matches wins, and a tie is refused.
USUAL = {
    "action": (
        keys("resource action arm resource_id action_id arm_id chosen_action logged_action"),
        keys("item_id item ad_id ad campaign_id campaign offer_id offer creative_id creative")
        | keys("treatment variant article_id banner_id product_id"),
    ),
    "click": (
        keys("click clicked is_click is_clicked"),
        keys("clicks click_count reward"),
        keys("label"),
    ),
    "propensity": (
        keys("propensity propensity_score pscore action_prob action_probability")
        | keys("logging_prob logging_probability logging_propensity"),
        keys("probability prob"),
    ),
    "time": (
        keys("time timestamp datetime ts event_time event_timestamp impression_time"),
        keys("created_at logged_at served_at shown_at"),
        keys("date event_date"),
    ),
    "weight": (keys("sample_weight sampling_weight row_weight pdrop"),),
    "eligible": (
        keys("eligible eligible_resources eligible_actions available_resources available_actions"),
    ),
    "ran_out": (keys("ran_out"),),
    "cost": (keys("logged_cost"),),
}
EXPECTED = frozenset[str]().union(*(tier for tiers in USUAL.values() for tier in tiers))
IMPRESSION_ID = keys("impression_id imp_id")
ROW_IDS = IMPRESSION_ID | keys("decision_id event_id request_id row_id id")
# In order of preference. One is taken only if its values repeat.
USERS = (
    "user_id customer_id visitor_id client_id member_id subscriber_id donor_id uid "
    "user_pseudo_id anonymous_id distinct_id cookie_id"
)
POSITION = keys("position slot slot_position ad_position item_position")
COSTS = keys(
    "cost cost_usd cost_eur media_cost impression_cost price_paid pay_price win_price "
    "clearing_price"
)
UNNAMED_COLUMN = re.compile(r"\(column \d+\)|Unnamed: ?\d+.*|__index_level_\d+__")
ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|guid))$|[a-z](Id|ID)$")
_PERIODS = "hour day dt ds week month period"
_REWARD = keys("reward")
# A column that one of these options names is not the user's id, whatever it is called.
_OTHER_ROLES = ("action", "click", "reward", "impressions", "time", "weight", "cost", "join_on")
_OUTCOME = "logged: "
_UNITS_OF_LIMITS = keys("click clicks impression impressions cost costs revenue")
_SAMPLED_IDS = 1_000_000
_MEANING = {
    "action": "which resource was shown",
    "click": "whether the resource was clicked",
}


@dataclass(frozen=True)
class Roles:
    """None where the log has no such column."""

    action: Column | None
    click: Column | None
    reward: Column | None
    impressions: Column | None
    user: Column | None
    propensity: Column | float | str | None
    """A column, a constant, ``"uniform"`` or ``"estimate"``."""
    time: Column | None
    day: Column | None
    """The dates, where ``time`` holds only times of day."""
    weight: Column | None
    eligible: Column | None
    ran_out: Column | None
    """The eligible resources that production's own limits kept back."""
    outcomes: dict[str, Column]
    """The further ones, by name. A logged cost is the first."""
    page: Column | None

    @property
    def stored_outcomes(self) -> dict[str, str]:
        """What each of those is called once it is parsed."""
        return {name: f"outcome{index}" for index, name in enumerate(self.outcomes)}

    def columns(self) -> list[tuple[str, Column]]:
        """Those that are taken. A time, user or position may tell the pages too, and stays one."""
        found = [(role, value) for role, value in vars(self).items() if isinstance(value, Column)]
        found += [(COST if name == COST else "outcomes", x) for name, x in self.outcomes.items()]
        if self.page and (self.page in (self.time, self.user) or key(self.page.name) in POSITION):
            found.remove(("page", self.page))
        return found


def assign_roles(raw: Raw) -> Roles:
    """Follow the options, then the usual names. What cannot be settled is recorded as an error."""
    options, findings = raw.reading.options, raw.reading.findings
    action = required(raw, "action", options.action)
    click, reward = _outcomes(raw)
    propensity = _propensity(raw)
    time = _time(raw)
    roles = Roles(
        action,
        click,
        reward,
        _named(raw, "impressions", options.impressions),
        _user(raw),
        propensity,
        time,
        day_column(raw, time),
        _weight(raw),
        find(raw, "eligible", options.eligible),
        _ran_out(raw),
        _further_outcomes(raw),
        _named(raw, "page", options.page or raw.reading.page),
    )
    if roles.impressions and reward and not click:
        findings.add(
            "missing_column",
            f"{raw.name}: a total reward does not say how many impressions earned it. Name the "
            "column that counts them with --click.",
        )
    taken: dict[str, str] = {}
    for role, column in roles.columns():
        counts = role == "reward" and taken.get(column.sql) == "click"
        if taken.setdefault(column.sql, role) != role and not counts:
            findings.add(
                "ambiguous_column",
                f"{raw.name}: {shown(column.name)} cannot be both the {taken[column.sql]} and "
                f"the {role}. Name another column with --{taken[column.sql]} or --{role}.",
            )
            findings.settled = False
        lacking = [source for source in raw.first_rows if source not in column.sources]
        may_lack = (
            key(column.name) == "pdrop"
            or role == "ran_out"
            or (role == "page" and raw.reading.page)
        )
        if lacking and not may_lack:
            findings.add(
                "missing_column",
                f"{lacking[0]} has no column {shown(column.name)}, which other files of the log "
                "have. Add it, or leave that file out.",
            )
            findings.settled = False
    return roles


def is_id_name(name: str) -> bool:
    return bool(ID_NAME.search(name)) or key(name) in ROW_IDS | keys(f"{USERS} email")


def day_column(raw: Raw, time: Column | None) -> Column | None:
    """The column of dates that goes with a column of times of day."""
    days = [column for column in raw.among(keys("date event_date day")) if column is not time]
    return days[0] if time and len(days) == 1 and holds_clock_times(raw, time) else None


def find(
    raw: Raw, role: str, given: str | None, tiers: tuple[frozenset[str], ...] = ()
) -> Column | None:
    """The column named ``given``, or else the one with a usual name for the role."""
    findings = raw.reading.findings
    if given is None:
        found = first_among(raw, tiers or USUAL[role])
    else:
        found = raw.named(given)
        if not found and (role in (*_MEANING, "impressions") or given.lower() != "none"):
            findings.add(
                "missing_column",
                f"{raw.name} has no column {shown(given)} for --{role}."
                f"{suggestion(given, names(raw))} Its columns are {listed(names(raw), 30)}.",
            )
    if len(found) > 1:
        findings.add(
            "ambiguous_column",
            f"{raw.name}: the {role} could be any of {listed(column.name for column in found)}. "
            f"Name one with --{role}, or rename the others.",
        )
    return found[0] if len(found) == 1 else None


def first_among(raw: Raw, tiers: tuple[frozenset[str], ...]) -> list[Column]:
    """The columns of the first of these tiers of names that has any."""
    return next(filter(None, map(raw.among, tiers)), [])


def names(raw: Raw) -> list[str]:
    return [column.name for column in raw.columns]


def named_features(raw: Raw) -> list[str] | None:
    """The names in ``--features``, or None if it was not given."""
    return names_in(raw, raw.reading.options.features)


def names_in(raw: Raw, given: str | Sequence[str] | None) -> list[str] | None:
    """Those of an option that lists columns."""
    if isinstance(given, str) and not raw.named(given):
        return [] if given.lower() == "none" else [n for n in given.split(",") if n.strip()]
    return None if given is None else [given] if isinstance(given, str) else list(map(str, given))


def repeated_ids(raw: Raw, column: Column, view: str) -> tuple[int, int, bool]:
    """How many rows repeat an earlier one's value, one of them, and whether that is a sample."""
    every = math.ceil(raw.rows / _SAMPLED_IDS)
    [(repeats, row)] = run(raw.connection, "repeated_ids", id=column.text, view=view, every=every)
    return repeats * every, row, every > 1


def _time(raw: Raw) -> Column | None:
    options = raw.reading.options
    if options.time is not None or options.shuffle:
        return _named(raw, "time", options.time)
    if any(map(raw.among, USUAL["time"])):
        return find(raw, "time", None)
    return next((column for column in period_columns(raw) if tells_time(raw, column)), None)


def period_columns(raw: Raw) -> list[Column]:
    """Those with a name such as ``day``, the finest first. It could be a feature's too."""
    return [column for name in _PERIODS.split() for column in raw.among(keys(name))]


def _named(raw: Raw, role: str, given: str | None) -> Column | None:
    """For a role that has no usual names."""
    return None if given is None else find(raw, role, given)


def _outcomes(raw: Raw) -> tuple[Column | None, Column | None]:
    """The click's column and the reward's. A reward that is only 0 or 1 is the click."""
    options, reward = raw.reading.options, None
    if options.reward is None:
        usual = [c for c in raw.among(_REWARD) if c not in raw.named(options.click or "")]
        reward = usual[0] if len(usual) == 1 and not _is_binary(raw, usual[0]) else None
    elif options.clicks is None or raw.named(options.reward):  # else the log of clicks has it
        reward = find(raw, "reward", options.reward)
        if reward is None and options.reward.lower() != "none":
            return _named(raw, "click", options.click), None
    if options.clicks is not None:
        return None, reward
    if reward is None:
        return required(raw, "click", options.click), None
    click = find(raw, "click", options.click, (USUAL["click"][0], keys("clicks click_count")))
    if click is reward and options.click is None:
        click = None
    if click in (None, reward) and not options.impressions and _is_binary(raw, reward):
        return reward, None
    return click, reward


def outcome_column(outcome: str) -> str:
    """The name under which it is read with no option."""
    return "logged_cost" if outcome == COST else _OUTCOME + outcome


def is_marked_outcome(column: Column) -> bool:
    return column.name.startswith(_OUTCOME)


def _further_outcomes(raw: Raw) -> dict[str, Column]:
    options = raw.reading.options
    found = {COST: cost} if (cost := find(raw, "cost", options.cost)) else {}
    marked = {x.name.removeprefix(_OUTCOME): x for x in raw.columns if is_marked_outcome(x)}
    named = (x for x in names_in(raw, options.outcomes) or () if key(x) not in map(key, marked))
    columns = (find(raw, "outcomes", given) for given in named)
    for column in filter(None, [*marked.values(), *columns]):
        if key(name := column.name.removeprefix(_OUTCOME)) in _UNITS_OF_LIMITS:
            raw.reading.findings.add(
                "ambiguous_column",
                f"{raw.name}: an outcome cannot be called {shown(column.name)}, which a report and "
                "the budgets use for something else. Pass it as --cost or --reward if it is that, "
                "or rename it with --query.",
            )
        else:
            found[name] = column
    if len(found) > size_limits.OUTCOMES:
        raise InputError(f"--outcomes may name {size_limits.OUTCOMES} columns at most. Name fewer.")
    return found


def _is_binary(raw: Raw, column: Column) -> bool:
    return not run(raw.connection, "not_binary", value=click_sql(raw, column), view=raw.view)


def _user(raw: Raw) -> Column | None:
    if (given := raw.reading.options.user) is not None:
        return find(raw, "user", given)
    # Impressions that compete for a click are not independent.
    if raw.reading.options.attribute and (shared := raw.named(raw.reading.options.join_on or "")):
        return shared[0]
    usual = (column for name in USERS.split() for column in raw.among(keys(name)))
    named = map(raw.reading.options.given.get, _OTHER_ROLES)
    taken = {key(name) for name in named if isinstance(name, str)}
    free = (column for column in usual if key(column.name) not in taken)
    return next((column for column in free if repeated_ids(raw, column, raw.view)[0]), None)


def required(raw: Raw, role: str, given: str | None) -> Column | None:
    if given is None and not any(map(raw.among, USUAL[role])):
        or_reward = ", or an amount with --reward" if role == "click" else ""
        raw.reading.findings.add(
            "missing_column",
            f"{raw.name} has no {role} column. Name the one that says {_MEANING[role]} with "
            f"--{role}{or_reward}. Its columns are {listed(names(raw), 30)}.",
        )
    return find(raw, role, given)


def _propensity(raw: Raw) -> Column | float | str | None:
    given, findings = raw.reading.options.propensity, raw.reading.findings
    if given is None:
        if not any(map(raw.among, USUAL["propensity"])):
            findings.add(
                "missing_column",
                f"{raw.name} has no propensity column. Say how likely each logged resource was "
                "to be shown: --propensity COLUMN, a number such as --propensity 0.25, "
                "--propensity uniform if resources were picked evenly at random, or "
                "--propensity estimate.",
            )
        return find(raw, "propensity", None)
    text = str(given).strip()
    constant = _constant(text)
    if constant is None and text.lower() not in ("uniform", "estimate"):
        if not raw.named(text):
            findings.add(
                "missing_column",
                f"--propensity {shown(text)} is not a column of {raw.name}, a number, uniform or "
                f"estimate.{suggestion(text, [*names(raw), 'uniform', 'estimate'])}",
            )
            return None
        return find(raw, "propensity", text)
    if constant is not None and not 1e-100 <= constant <= 1:
        message = f"--propensity is {text}. It must be in (0, 1]."
        findings.add("invalid_rows", message, "invalid_propensity")
        return None
    if logged := raw.among(USUAL["propensity"][0]):
        findings.add(
            "ignored_column",
            f"--propensity {text} overrides the log's column {shown(logged[0].name)}. "
            "Leave the option out to use the logged propensities.",
        )
    return text.lower() if constant is None else constant


def _constant(text: str) -> float | None:
    """A number such as 0.25, 25% or 1/4."""
    try:
        if text.endswith("%"):
            return float(text[:-1].strip() + "e-2")
        return float(Fraction(text)) if "/" in text else float(text)
    except (ValueError, ArithmeticError):
        return None


def _ran_out(raw: Raw) -> Column | None:
    """A flag or a number of that name is an ordinary column."""
    column = find(raw, "ran_out", None)
    if column is None or column.kind == "list":
        return column
    names = f"{column.text} IS NOT NULL AND {click_sql(raw, column)} IS NULL"
    query = f"SELECT 1 FROM {raw.view} WHERE {names} LIMIT 1"
    return column if column.kind == "text" and raw.connection.execute(query).fetchall() else None


def _weight(raw: Raw) -> Column | None:
    given = raw.reading.options.weight
    column = find(raw, "weight", given)
    bare = raw.among(keys("weight weights"))
    features = {key(name) for name in named_features(raw) or ()}
    # A parcel's weight taken for a row's, or the reverse, would scale every total.
    if given is None and column is None and bare and key(bare[0].name) not in features:
        raw.reading.findings.add(
            "ambiguous_column",
            f"{raw.name}: {shown(bare[0].name)} could be a row weight or a feature. Pass --weight "
            f"{bare[0].name} if the log was down-sampled, and --weight none if it was not.",
        )
    return column
