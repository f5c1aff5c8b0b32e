"""The first steps of a load: what each column means, and which rows are sound."""

from dataclasses import dataclass
from pathlib import Path

from replay.logs import size_limits
from replay.logs.checks.anomalies import (
    ask_about_spellings,
    warn_of_times_of_day,
    without_strays,
)
from replay.logs.checks.rows import (
    ValidRows,
    check_rows,
    has_lists,
    require_few_resources,
)
from replay.logs.columns.amounts import ask_about_amounts, ask_about_costs
from replay.logs.columns.clicks import Joined, clicks_of
from replay.logs.columns.clock import ROW_NUMBERS, Clock
from replay.logs.columns.copies import without_copied_rows
from replay.logs.columns.counts import check_totals, counted_clicks
from replay.logs.columns.doses import require_steps
from replay.logs.columns.numbers import amount_sql, click_sql, number_sql
from replay.logs.columns.people import without_placeholder_users
from replay.logs.columns.roles import ROW_IDS, Roles, assign_roles
from replay.logs.columns.times import log_clock
from replay.logs.columns.totals import warn_of_counts
from replay.logs.database import (
    run,
)
from replay.logs.logging_policy.eligibility import (
    eligible_sql,
)
from replay.logs.logging_policy.schedule import Schedule, read_schedule
from replay.logs.names import COST, key
from replay.logs.sources.raw import Column, Raw
from replay.utils.errors import InputError

# A log of up to this many cells is parsed once and kept. A larger one is parsed on every pass.
KEPT_CELLS = 2_000_000


@dataclass(frozen=True)
class Checked:
    """A log whose columns have their roles, and whose sound rows are in the view ``valid``.

    Attributes:
        reward: SQL for it. Empty where the reward is the click.
        had_copies: Whether rows were left out as exact copies of others.
    """

    raw: Raw
    roles: Roles
    action: Column
    clock: Clock
    joined: Joined
    reward: str
    schedule: Schedule
    valid: ValidRows
    had_copies: bool

    @property
    def row_id(self) -> Column | None:
        """The column that tells one impression from all others."""
        if self.roles.impressions:
            return None
        if self.joined.id_column and not self.raw.reading.options.attribute:
            return self.joined.id_column
        return next(iter(self.raw.among(ROW_IDS)), None)


def roles_and_clock(raw: Raw) -> tuple[Roles, Clock]:
    """What each column means and how times are read, with the questions that this leaves."""
    options, findings = raw.reading.options, raw.reading.findings
    roles = assign_roles(raw)
    clock = log_clock(raw, roles.time, roles.day) if roles.time else ROW_NUMBERS
    _record_mapping(raw, roles, clock)
    if options.time_format is not None and not roles.time:
        findings.add("missing_column", "--time-format needs a time column. Name it with --time.")
    if roles.time and not clock.dated:
        warn_of_times_of_day(raw, roles.time, clock.sql)
    require_steps(raw, roles)
    ask_about_costs(raw, roles)
    ask_about_amounts(raw, roles)
    warn_of_counts(raw, roles)
    return roles, clock


def checked_rows(raw: Raw, roles: Roles, clock: Clock, scratch: Path) -> Checked | None:
    """Join the outcomes, and parse and check each row. None if nothing could be replayed."""
    if roles.user:
        raw = without_placeholder_users(raw, roles.user)
    with_copies = raw
    raw = without_copied_rows(with_copies, roles, clock)
    joined = clicks_of(raw, roles, clock, scratch)
    reward = _reward_sql(raw, roles, joined)
    _parse_rows(raw, roles, clock, reward, joined=joined.id_column is not None)
    schedule = read_schedule(raw, clock, scratch) if roles.action else {}
    valid = check_rows(raw, roles, schedule, joined.id_column)
    if not (valid.rows and roles.action and (roles.click or reward or joined.id_column)):
        return None
    if roles.impressions:
        check_totals(raw)
    if not 0 < valid.impressions <= max(size_limits.IMPRESSIONS, valid.rows):
        raise InputError(
            f"{raw.name} adds up to {valid.impressions:,} impressions, and each is stored. "
            f"There must be from 1 to {size_limits.IMPRESSIONS:,}. Check --impressions."
        )
    if not (has_lists(raw, roles) or roles.ran_out):
        valid = without_strays(raw, roles, valid)
        ask_about_spellings(raw, roles, roles.action, valid)
    had_copies = raw is not with_copies
    return Checked(raw, roles, roles.action, clock, joined, reward, schedule, valid, had_copies)


def _reward_sql(raw: Raw, roles: Roles, joined: Joined) -> str:
    """Empty where the reward is the click."""
    if roles.reward:
        return number_sql(raw, roles.reward)
    return "joined_reward" if joined.has_rewards else ""


def _record_mapping(raw: Raw, roles: Roles, clock: Clock) -> None:
    mapping = raw.reading.findings.mapping
    for role, chosen in vars(roles).items():
        if role == "click" and not chosen and roles.reward:
            mapping[role] = f"{roles.reward.name} other than 0"
        elif role == "outcomes":
            mapping |= {COST: chosen[COST].name} if COST in chosen else {}
            mapping |= (
                {role: ", ".join(others)} if (others := [x for x in chosen if x != COST]) else {}
            )
        elif chosen is not None and role != "day":
            mapping[role] = chosen.name if isinstance(chosen, Column) else str(chosen)
    if roles.day:
        mapping["time"] = f"{roles.day.name} and {mapping['time']}"
    dealt = raw.reading.options.shuffle or roles.impressions
    mapping.setdefault("time", "none: dealt by the seed" if dealt else "file order")
    if clock.remark:
        mapping["time"] += f" ({clock.remark})"


def _parse_rows(raw: Raw, roles: Roles, clock: Clock, reward: str, joined: bool) -> None:
    """Create ``parsed``. A role without a column gets a value that passes the row checks."""
    weight = "1::DOUBLE"
    if roles.weight:
        weight = number_sql(raw, roles.weight)
        if key(roles.weight.name) == "pdrop":
            weight = f"CASE WHEN {roles.weight.text} IS NULL THEN 1 ELSE 1 / (1 - {weight}) END"
    propensity, click = roles.propensity, f"coalesce({reward or 0} <> 0, false)::DOUBLE"
    if roles.click:
        click = counted_clicks(raw, roles) if roles.impressions else click_sql(raw, roles.click)
    [(resources,)] = run(
        raw.connection,
        "parse_rows",
        kind="TABLE" if raw.rows * len(raw.columns) <= KEPT_CELLS else "VIEW",
        view="joined" if joined else raw.view,
        resource=roles.action.text if roles.action else "''",
        click="joined_click" if joined else click,
        reward=reward or "0::DOUBLE",
        further="".join(
            f"{amount_sql(raw, roles.outcomes[name])} AS {stored}, "
            for name, stored in roles.stored_outcomes.items()
        ),
        impressions=number_sql(raw, roles.impressions) if roles.impressions else "1::DOUBLE",
        propensity=number_sql(raw, propensity) if isinstance(propensity, Column) else "1::DOUBLE",
        weight=weight,
        time=clock.sql,
        eligible=eligible_sql(raw, roles),
    )
    require_few_resources(raw, resources, has_lists(raw, roles))
