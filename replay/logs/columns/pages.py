"""Pages: rows that were shown together, and the signs of them in a log that names none."""

import shlex
from dataclasses import dataclass

from replay.logs.columns.numbers import is_numeric, number_sql
from replay.logs.columns.roles import ID_NAME, IMPRESSION_ID, POSITION, Roles
from replay.logs.database import run, statement
from replay.logs.names import keys
from replay.logs.sources.raw import Column, Raw
from replay.utils.errors import InputError
from replay.utils.phrases import counted, shown

_PAGE_IDS = keys("page_id page pageview_id page_view_id view_id slate_id request_id")
_SAMPLED_ROWS = 100_000
# Rows that share an id are pages if there are so many such groups, mostly of several rows and none
# of very many. Otherwise the column may say which part of a site it was.
_FEWEST_PAGES, _SHARED, _LARGEST_PAGE = 20, 0.2, 100
# No verdict is given if this share of the rows is on pages that cannot be real ones.
_ODD = 0.05
# Neighbours are compared in so many rows, and chance must make so many of them alike.
_NEIGHBOURS, _FEWEST_REPEATS = 5_000, 20
# Slots compete if those after a click get under the first share of their usual clicks, and would
# usually have the second share of all clicks.
_COMPETES, _MATTERS = 0.7, 0.03


@dataclass(frozen=True)
class Paging:
    """If the ``column`` is the ``position`` itself, a page starts wherever that does not rise."""

    column: Column
    position: Column | None

    @property
    def by_position(self) -> bool:
        return self.column is self.position

    def rows(self, raw: Raw, rows: str) -> str:
        """SQL for the ``rows`` with their ``page_row`` and ``slot``, at their page's time."""
        place = number_sql(raw, self.position) if self.position else "NULL::DOUBLE"
        key = f"coalesce('=' || {self.column.text}, source_row::VARCHAR)"
        if self.by_position:
            rows = f"({statement('count_pages', place=place, rows=rows)})"
            key = "page_number"
        return f"({statement('place_slots', key=key, place=place, rows=rows)})"


def paging_of(raw: Raw, roles: Roles, weighted: bool) -> Paging | None:
    if roles.page is None:
        return None
    if roles.impressions or weighted:
        raise InputError(
            f"Pages need each slot as a row of its own, and the rows of {raw.name} stand for "
            "several impressions. Export whole pages without weights, or pass --page none."
        )
    return Paging(roles.page, _position(raw))


def _position(raw: Raw) -> Column | None:
    return next((column for column in raw.among(POSITION) if is_numeric(raw, column)), None)


def report_pages(raw: Raw, paging: Paging, resources: tuple[str, ...], has_users: bool) -> None:
    """Say what was found, and what no real page has. It needs the stored events."""
    findings = raw.reading.findings
    name = shown(paging.column.name)
    user = "user_number" if has_users else "0"
    [(pages, rows, odd, first)] = run(raw.connection, "odd_pages", user=user)
    order = f"by {paging.position.name}" if paging.position else "in file order"
    findings.mapping["page"] = f"{paging.column.name} ({counted(pages, 'page')}, slots {order})"
    repeats = run(raw.connection, "repeats_on_pages") if pages < rows else []
    # The default may fill several slots, and loading does not know which resource that is.
    odd += sum(count for _, count, _ in repeats[1:])
    if odd:
        first = repeats[1][2] if first is None else first
        findings.add(
            "odd_pages" if odd > _ODD * rows else "few_odd_pages",
            f"Some rows with the same {name} cannot be one page, since they repeat a position or a "
            f"resource, or have several users ({counted(odd, 'row')}, as at {raw.where(first)}). "
            "Policies are understated there. Give --page a column that is unique to each page "
            "view.",
        )
    elif repeats:
        findings.notes.append(
            f"The log shows {shown(resources[repeats[0][0]])} more than once on some pages. A "
            "policy may do that only if it is the --default."
        )
    if pages == rows and raw.reading.options.page is not None:
        findings.add(
            "no_pages",
            f"No two rows share a {name}, so a policy may still fill a page with one resource. "
            "Give --page the column that the rows of one page view share, or pass --page none.",
        )
    elif pages < rows:
        _check_competition(raw)


def _check_competition(raw: Raw) -> None:
    """Customers differ in keenness, so a click should make the page's next ones no less likely."""
    [(seen, usual, clicks)] = run(raw.connection, "clicks_after_clicks", most=2 * _SAMPLED_ROWS)
    if usual > _MATTERS * clicks and seen < min(_COMPETES * usual, usual - 4 * usual**0.5):
        raw.reading.findings.add(
            "carryover",
            f"After a click, the later slots of a page get {1 - seen / usual:.0%} fewer clicks "
            "than usual. Slots then compete, but each is credited as if the others did not matter. "
            "That overstates a page of strong items, so no verdict is given. Compare whole pages "
            "in a live test.",
        )


def warn_of_pages(raw: Raw, roles: Roles) -> None:
    """A log with positions or repeated page ids, for which no page was named. Where the pages
    themselves can be seen, that is a question. It needs ``valid``."""
    if roles.page or raw.reading.options.page is not None:
        return
    sample, position = f"(FROM valid LIMIT {_SAMPLED_ROWS})", _position(raw)
    place = number_sql(raw, position) if position else "NULL::DOUBLE"
    regular = 0.0
    if position:
        [(places, regular)] = run(raw.connection, "position_runs", place=place, rows=sample)
        position = position if 1 < places <= _LARGEST_PAGE else None

    def groups_rows(column: Column) -> bool:
        parts = {"id": column.text, "place": place, "rows": sample}
        [(count, shared, size, distinct)] = run(raw.connection, "page_sizes", **parts)
        pages = count >= _FEWEST_PAGES and shared > _SHARED and size <= _LARGEST_PAGE
        return pages and (position is None or distinct > 1 - _ODD)

    ids = raw.among(_PAGE_IDS)
    if position:
        ids += [*raw.among(IMPRESSION_ID), *filter(None, [roles.time])]
    elif not roles.impressions:
        ids += _never_repeating(raw, roles)
    page = None if roles.impressions else next(filter(groups_rows, ids), None)
    if position is None and page is None:
        return
    sign = f"The log has a {shown(position.name)}" if position else ""
    sign = sign or f"Rows share their {shown(page.name if page else '')}"
    page = page or (position if regular > 1 - _ODD and not roles.impressions else None)
    remedy = f"pass --page {shlex.quote(page.name)}" if page else "name their id with --page"
    raw.reading.findings.add(
        "slates" if page else "positions",
        f"{sign}, but each row is replayed by itself. So a policy may fill a page with one "
        f"resource, and be overstated. If rows were shown together, {remedy}. If not, or to judge "
        "each slot alone, pass --page none. If they are candidates, and only some were shown, "
        "pass --request and --shown.",
    )


def _never_repeating(raw: Raw, roles: Roles) -> list[Column]:
    """The ids and times within which a row never has the resource of the row before it, though
    rows otherwise do. That shows pages, whatever their columns are called."""
    taken = [column for _, column in roles.columns()]
    columns = [each for each in raw.columns if ID_NAME.search(each.name) and each not in taken]
    if not (columns := [*columns, *filter(None, [roles.time])]):
        return []
    values = ", ".join(f"{column.sql}::VARCHAR AS c{k}" for k, column in enumerate(columns))
    rows = raw.connection.sql(f"SELECT resource, {values} FROM valid LIMIT {_NEIGHBOURS}").pl()
    repeats, *ties = (each.eq(each.shift()).fill_null(False).to_numpy() for each in rows)
    return [
        column
        for column, tied in zip(columns, ties, strict=True)
        if not repeats[tied].any() and tied.sum() * repeats[~tied].mean() >= _FEWEST_REPEATS
    ]
