"""A server's decisions as a log for ``replay``."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from replay.logs.calendars import offset_minutes, offset_text
from replay.logs.catalogue import NAME, PRICES
from replay.logs.columns.roles import outcome_column
from replay.serving.campaign import Campaign
from replay.serving.customers import OF_PAIRS, Values, as_table, from_journal, pairs_table
from replay.serving.events import Choice, Outcome
from ulwe.outcomes import COST

NO_OFFER = "(no offer)"
_NAMES = pl.List(pl.String)


def log_part(
    choices: Sequence[Choice], outcomes: Sequence[Outcome], campaign: Campaign
) -> pl.DataFrame:
    """With every column that a log can have."""
    names, at_first = [*campaign.resources, NO_OFFER], list(campaign.theta.resources)
    clicked = {each.decision: each for each in outcomes if each.click is not None}
    told = {(each.decision, name): x for each in outcomes for name, x in each.further.items()}

    def eligible(choice: Choice) -> list[str] | None:
        own = at_first if choice.eligible is None else [names[k] for k in choice.eligible]
        if choice.may_skip:
            return [*own, NO_OFFER]
        return None if choice.eligible is None else own

    def further(name: str) -> pl.Series:
        """An offer that was expected to cost something has no cost until that is told."""
        amounts = [
            told.get((x.id, name), None if name == COST and x.paid else 0.0) for x in choices
        ]
        return pl.Series(outcome_column(name), amounts, pl.Float64)

    columns = [
        pl.Series("time", [x.time for x in choices], pl.Int64).cast(pl.Datetime("us", "UTC")),
        pl.Series("resource", [names[x.resource] for x in choices], pl.String),
        pl.Series("propensity", [x.propensity for x in choices], pl.Float64),
        pl.Series(
            "click", [clicked[x.id].click if x.id in clicked else 0 for x in choices], pl.Int8
        ),
        pl.Series(
            "reward",
            [clicked[x.id].reward if x.id in clicked else 0.0 for x in choices],
            pl.Float64,
        ),
        *map(further, campaign.theta.outcomes),
        pl.Series("user_id", [x.user for x in choices], pl.String),
        pl.Series("eligible", [eligible(x) for x in choices], _NAMES),
        pl.Series(
            "ran_out", [x.ran_out and [names[k] for k in x.ran_out] for x in choices], _NAMES
        ),
    ]
    customers = [from_journal(each.features) for each in choices]
    table = as_table(customers, campaign.theta.own_types)
    structs = tuple(f"{each.name}." for each in table if each.dtype == pl.Struct)
    frame = [each for each in table if not each.name.startswith(structs)]
    log = pl.DataFrame(
        [*columns, *frame, pl.Series("decision_id", [x.id for x in choices], pl.Int64)]
    )
    if not campaign.items.catalogue.is_given:
        return log
    return _by_candidate(
        log.with_columns(pl.col("eligible").fill_null(pl.lit(at_first, _NAMES))),
        customers,
        campaign,
    )


def _by_candidate(
    log: pl.DataFrame, customers: Sequence[Values], campaign: Campaign
) -> pl.DataFrame:
    """With a row for each candidate, which has the item's attributes and the pair's own values."""
    lengths, catalogue = log["eligible"].list.len().to_numpy(), campaign.items.catalogue
    candidate = pl.col("eligible")
    is_shown = candidate == pl.col("resource")
    of_the_showing = [
        "propensity",
        "click",
        "reward",
        *map(outcome_column, campaign.theta.outcomes),
    ]
    rows = log.drop("eligible")[np.arange(len(log)).repeat(lengths)]
    rows = rows.with_columns(pl.Series("eligible", log["eligible"].to_arrow().flatten(), pl.String))
    rows = rows.with_columns(
        pl.when(is_shown).then(pl.col(of_the_showing)).name.keep(),
        resource=candidate,
        shown=is_shown,
        ran_out=pl.col("ran_out").list.contains(candidate).fill_null(False),
    ).drop("eligible")
    cells: dict[str, list[object]] = {
        name: [] for each in customers for name in each.get(OF_PAIRS, ())
    }
    for customer, length in zip(customers, lengths.tolist(), strict=True) if cells else ():
        for name, column in cells.items():
            given = customer.get(OF_PAIRS, {}).get(name, [])
            column += [*given, *[None] * (length - len(given))]
    rows = rows.with_columns(list(pairs_table([{OF_PAIRS: cells}], campaign.theta.own_types)))
    if not catalogue.items.width:
        return rows
    attributes = catalogue.items.drop(*PRICES, strict=False).drop(
        set(rows.columns) - {NAME}, strict=False
    )
    return rows.join(attributes, NAME, how="left", maintain_order="left")


def whole_log(parts: Sequence[pl.DataFrame], campaign: Campaign) -> pl.DataFrame:
    """Without the columns that this campaign has no use for."""
    log, theta = pl.concat(parts, how="diagonal_relaxed"), campaign.theta
    unused = [x for x in ("user_id", "eligible", "ran_out") if x in log and not log[x].count()]
    unused += [] if theta.has_rewards else ["reward"]
    if "eligible" in log:
        log = log.with_columns(pl.col("eligible").fill_null(pl.lit(list(theta.resources), _NAMES)))
    log = log.drop(unused)
    if (minutes := offset_minutes(campaign.zone)) is None:
        return log.with_columns(pl.col("time").dt.convert_time_zone(campaign.zone))
    # A frame holds only a zone that has a name.
    local = (pl.col("time") + pl.duration(minutes=minutes)).dt.strftime("%Y-%m-%dT%H:%M:%S%.6f")
    return log.with_columns(local + offset_text(minutes))
