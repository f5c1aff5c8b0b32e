"""Columns that identify people, and the values in them that stand for nobody."""

import math
import re
from dataclasses import replace

import polars as pl

from replay.logs.columns.roles import USERS
from replay.logs.database import literal
from replay.logs.names import key, keys
from replay.logs.sources.raw import Column, Raw
from replay.utils.phrases import listed, shown

_PERSONAL = keys(USERS) | keys(
    "user customer visitor client member subscriber donor account account_id person person_id "
    "patient_id employee_id household_id device_id advertising_id idfa gaid cookie login username "
    "customer_name first_name last_name full_name surname email mail email_address email_hash "
    "hashed_email user_email customer_email phone phone_number mobile_number telephone msisdn ip "
    "ip_address address street_address ssn iban card_number passport"
)
_ADDRESS = r"^([^@\s]+@[^@\s]+\.\w+|(\d{1,3}\.){3}\d{1,3}|\+\d[\d ()-]{7,}\d)$"
# With fewer values, a column called visitor or mail says what kind they are.
_FEWEST_PEOPLE = 10

_WORD_FOR_NOBODY = re.compile(
    r"(?i)[(<\[]?(not[ _]set|unknown|anon(ymous)?|guest|null|none|nil|nan?|n/a|undefined|missing"
    r"|\\N|-|\?)[)>\]]?|0{8}[0-]*"
)
_NUMBER_FOR_NOBODY = re.compile(r"(0|-1|-?9{3,})(\.0+)?")
# Such a number, or any other id, stands for nobody if it has so many times the next one's rows.
_NUMBER_STANDS_OUT, _ID_STANDS_OUT = 3, 20
_FEWEST_ROWS, _LEAST_SHARE = 20, 0.05
_SAMPLED_ROWS, COMMONEST = 200_000, 8


def identifies_people(name: str, values: pl.Series) -> bool:
    """By its name, or by values such as e-mail addresses."""
    different = values.drop_nulls().unique()
    if key(name.rpartition(".")[2]) in _PERSONAL and len(different) >= _FEWEST_PEOPLE:
        return True
    if different.dtype != pl.String or different.is_empty():
        return False
    return 2 * different.str.contains(_ADDRESS).sum() > len(different)


def placeholders(counts: list[tuple[str, int]], rows: int) -> list[str]:
    """Of the commonest ids among so many ``rows``, each with its count, those that name nobody."""
    words = [text for text, _ in counts if _WORD_FOR_NOBODY.fullmatch(text)]
    numbers = [(text, count) for text, count in counts if _NUMBER_FOR_NOBODY.fullmatch(text)]
    others = [each for each in counts if each[0] not in words and each not in numbers]
    if len(others) < 2:
        return words
    (top, most), (_, second) = others[:2]
    if len(counts) >= COMMONEST and most >= max(_ID_STANDS_OUT * second, _LEAST_SHARE * rows):
        words, most = [*words, top], second
    least = max(_NUMBER_STANDS_OUT * most, _FEWEST_ROWS)
    return words + [text for text, count in numbers if count >= least]


def without_placeholder_users(raw: Raw, user: Column) -> Raw:
    """The log with an empty cell for each id that names nobody."""
    every = math.ceil(raw.rows / _SAMPLED_ROWS)
    counts = raw.connection.execute(
        f"SELECT {user.text} AS id, count(*) AS n FROM {raw.view} "
        f"WHERE hash(source_row) % {every} = 0 AND id IS NOT NULL "
        f"GROUP BY id ORDER BY n DESC, id LIMIT {COMMONEST}"
    ).fetchall()
    if not (nobody := placeholders(counts, raw.rows // every)):
        return raw
    is_nobody = f"list_contains({literal(nobody)}, {user.text})"
    query = f"SELECT min(source_row) FROM {raw.view} WHERE {is_nobody}"
    [(row,)] = raw.connection.execute(query).fetchall()
    raw.connection.execute(
        f"CREATE VIEW with_people AS SELECT * REPLACE "
        f"(CASE WHEN {is_nobody} THEN NULL ELSE {user.sql} END AS {user.sql}) FROM {raw.view}"
    )
    plain = [x for x in nobody if _WORD_FOR_NOBODY.fullmatch(x) or _NUMBER_FOR_NOBODY.fullmatch(x)]
    value = listed(plain) if plain == nobody else "a value far commoner than any other"
    raw.reading.findings.add(
        "placeholder_users",
        f"{shown(user.name)} holds {value}, as at {raw.where(row)}. That names nobody, so it was "
        "read as an empty cell.",
    )
    return replace(raw, view="with_people")
