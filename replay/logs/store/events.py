"""Writing the valid rows as the table ``events``: one impression a row, in time order."""

from collections.abc import Mapping

from replay.logs import size_limits
from replay.logs.columns.pages import Paging
from replay.logs.columns.roles import Roles
from replay.logs.database import literal, run
from replay.logs.logging_policy.eligibility import Eligibility
from replay.logs.sources.raw import Column, Raw
from replay.utils.errors import InputError
from replay.utils.phrases import counted, shown

# A row's reward is shared evenly by its clicks, or without any by its impressions.
_SHARE_OF_REWARD = (
    "CASE WHEN click = 0 THEN reward / impressions WHEN nth < click THEN reward / click ELSE 0 END"
)


def store_events(
    raw: Raw,
    roles: Roles,
    eligibility: Eligibility,
    more: Mapping[str, str | None],
    joined: bool,
    paging: Paging | None,
) -> float | None:
    """``more`` has SQL for further columns, or nothing for those that the log lacks. Returns the
    rows per user, as the average row sees it, or None without users."""
    columns = {name: sql for name, sql in more.items() if sql}
    rows, click, order, rows_per_user = eligibility.rows, "click", "time, source_row", None
    if eligibility.patterns is not None:
        columns["pattern"] = "pattern"
    if roles.user:
        page = f"'on ' || {paging.column.text}" if paging and not paging.by_position else "NULL"
        key = f"coalesce('=' || {roles.user.text}, {page}, source_row::VARCHAR)"
        rows_per_user = _number_users(raw, roles.user, key)
        rows, columns["user_number"] = f"{rows} JOIN users ON user_key = {key}", "user_number"
    options = raw.reading.options
    ties, salt = "time, " if roles.time else "", f", {options.seed}" if options.shuffle else ""
    if paging:
        rows, pages = paging.rows(raw, rows), f"{ties}hash(page_row{salt})" if salt else "time"
        order = f"{pages}, page_row, slot"
        columns |= {
            "slot": "least(slot, 255)::UTINYINT",
            "page_row": "page_row",
            "same_place": "same_place",
        }
    elif roles.impressions:
        rows = f"(SELECT *, unnest(range(impressions::BIGINT)) AS nth FROM {rows})"
        click, order = "(nth < click)", f"{ties}hash(source_row, nth{salt})"
        _explain_counts(raw, roles)
        if roles.reward:
            columns["reward"] = _SHARE_OF_REWARD
        if roles.cost:
            columns["paid"] = "paid / impressions"
    elif options.shuffle:
        order = f"{ties}hash(source_row{salt}), source_row"
    # A join does not keep the rows' order.
    elif not joined and rows == "valid":
        if run(raw.connection, "out_of_order"):
            note = "The rows were not in time order, and have been sorted."
            raw.reading.findings.notes.append(note)
        else:
            order = ""
    run(
        raw.connection,
        "store_log",
        resources=literal(list(eligibility.resources)),
        click=click,
        propensity=_propensity(raw, roles, eligibility),
        more="".join(f", {sql} AS {name}" for name, sql in columns.items()),
        rows=rows,
        order=order and f"ORDER BY {order}",
    )
    return rows_per_user


def _number_users(raw: Raw, column: Column, key: str) -> float:
    findings = raw.reading.findings
    [(users, rows_per_user, unnamed)] = run(raw.connection, "number_users", key=key)
    if users > size_limits.USERS:
        raise InputError(
            f"{raw.name} has more than {size_limits.USERS:,} users in {shown(column.name)}, which "
            "is the limit. Keep a random share of the users, with all of their rows."
        )
    findings.mapping["user"] += f" ({counted(users, 'user')})"
    if unnamed:
        findings.notes.append(
            f"Each row without a {shown(column.name)} counts as a user of its own "
            f"({counted(unnamed, 'row')})."
        )
    return float(f"{rows_per_user:.9g}")


def _explain_counts(raw: Raw, roles: Roles) -> None:
    findings = raw.reading.findings
    among = "among those with the same time" if roles.time else "over the whole log"
    findings.notes.append(f"Each counted impression is a row of its own, shuffled {among}.")
    if roles.reward and roles.reward is not roles.click:
        findings.warn(
            "averaged_rewards",
            f"Each row's {shown(roles.reward.name)} is shared evenly by its clicks. That hides how "
            "much single amounts vary, so the intervals may be too narrow. Log single rewards if "
            "you can.",
        )


def _propensity(raw: Raw, roles: Roles, eligibility: Eligibility) -> str:
    propensity = "propensity" if isinstance(roles.propensity, Column) else "NULL::DOUBLE"
    if isinstance(roles.propensity, float):
        propensity = literal(roles.propensity)
    elif roles.propensity == "uniform" and eligibility.patterns is not None:
        propensity = f"1 / {literal(eligibility.patterns.sum(axis=1).tolist())}[pattern + 1]"
        raw.reading.findings.mapping["propensity"] = "uniform over the eligible resources"
    elif roles.propensity == "uniform":
        propensity = literal(1 / len(eligibility.resources))
        raw.reading.findings.mapping["propensity"] = f"uniform (1/{len(eligibility.resources)})"
    return propensity
