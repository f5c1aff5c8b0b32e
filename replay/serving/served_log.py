"""A server's decisions as a log for ``replay``."""

from collections.abc import Sequence

import polars as pl

from replay.logs.calendars import offset_minutes, offset_text
from replay.serving.campaign import Campaign
from replay.serving.customers import as_table, from_journal
from replay.serving.events import Choice, Outcome

NO_OFFER = "(no offer)"
_NAMES = pl.List(pl.String)


def log_part(
    choices: Sequence[Choice], outcomes: Sequence[Outcome], campaign: Campaign
) -> pl.DataFrame:
    """With every column that a log can have."""
    names = [*campaign.theta.resources, NO_OFFER]
    clicked = {each.decision: each for each in outcomes if each.click is not None}
    costs = {each.decision: each.cost for each in outcomes if each.cost is not None}

    def eligible(choice: Choice) -> list[str] | None:
        own = names[:-1] if choice.eligible is None else [names[k] for k in choice.eligible]
        if choice.may_skip:
            return [*own, NO_OFFER]
        return None if choice.eligible is None else own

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
        # An offer that was expected to cost something has no cost until that is told.
        pl.Series(
            "logged_cost", [costs.get(x.id, None if x.paid else 0.0) for x in choices], pl.Float64
        ),
        pl.Series("user_id", [x.user for x in choices], pl.String),
        pl.Series("eligible", [eligible(x) for x in choices], _NAMES),
        pl.Series(
            "ran_out", [x.ran_out and [names[k] for k in x.ran_out] for x in choices], _NAMES
        ),
    ]
    table = as_table([from_journal(each.features) for each in choices], campaign.theta.own_types)
    structs = tuple(f"{each.name}." for each in table if each.dtype == pl.Struct)
    frame = [each for each in table if not each.name.startswith(structs)]
    return pl.DataFrame(
        [*columns, *frame, pl.Series("decision_id", [x.id for x in choices], pl.Int64)]
    )


def whole_log(parts: Sequence[pl.DataFrame], campaign: Campaign) -> pl.DataFrame:
    """Without the columns that this campaign has no use for."""
    log, theta = pl.concat(parts, how="diagonal_relaxed"), campaign.theta
    unused = [name for name in ("user_id", "eligible", "ran_out") if not log[name].count()]
    unused += [] if theta.has_rewards else ["reward"]
    unused += [] if theta.has_costs else ["logged_cost"]
    everything = pl.lit(list(theta.resources), _NAMES)
    log = log.with_columns(pl.col("eligible").fill_null(everything)).drop(unused)
    if (minutes := offset_minutes(campaign.zone)) is None:
        return log.with_columns(pl.col("time").dt.convert_time_zone(campaign.zone))
    # A frame holds only a zone that has a name.
    local = (pl.col("time") + pl.duration(minutes=minutes)).dt.strftime("%Y-%m-%dT%H:%M:%S%.6f")
    return log.with_columns(local + offset_text(minutes))
