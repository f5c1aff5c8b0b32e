"""The file of ``Server.save``: Parquet, with a row for each decision and its outcome.

It is no image of a policy's insides. It is what the policy was asked and told, in order, so it fits
any policy and any later version of one.
"""

import json
import os
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec

from replay.serving.events import Choice, Outcome
from replay.serving.journal import in_order
from replay.serving.released import migrated_events, required_columns
from replay.serving.stored_setup import Setup
from replay.utils.documents import (
    Count,
    Finite,
    Flaw,
    Share,
    Whole,
    converted,
    format_of,
    json_object,
)
from replay.utils.errors import InputError
from replay.utils.files import PathLike, replacing
from ulwe.outcomes import COST

FORMAT, _KIND = 3, "replay-server"
_OF_CHOICE = (
    "time",
    "features",
    "eligible",
    "user",
    "resource",
    "propensity",
    "may_skip",
    "ran_out",
)


class _Other(msgspec.Struct):
    """A further outcome besides the cost. ``told_after`` and ``told_as`` are as for the click."""

    name: str
    amount: Finite
    told_after: Whole
    told_as: Count


class _Row(msgspec.Struct):
    """A ``Choice``, and what was told of it. Its click was the ``told_as``-th thing to be told,
    after ``told_after`` decisions, and so with its cost. -1 stands for not yet."""

    time: Whole
    features: str
    eligible: list[Count] | None
    user: str | None
    resource: Whole
    propensity: Share
    may_skip: bool
    click: bool
    reward: Finite
    told_after: Whole
    told_as: Whole
    ran_out: list[Count] | None = None
    cost: Finite | None = None
    paid_after: Whole | None = None
    paid_as: Whole = -1
    others: list[_Other] | None = None


def write_state(
    path: PathLike, setup: dict[str, Any], parts: Iterable[tuple[list[Choice], list[Outcome]]]
) -> None:
    """``parts`` are decisions in order, each time with their outcomes."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    whole, real, text, flag = pa.int64(), pa.float64(), pa.string(), pa.bool_()
    types = [whole, text, pa.list_(whole), text, whole, real, flag, pa.list_(whole)]
    told = {"click": flag, "reward": real, "told_after": whole, "told_as": whole}
    told |= {"cost": real, "paid_after": whole, "paid_as": whole}
    other = {"name": text, "amount": real, "told_after": whole, "told_as": whole}
    told["others"] = pa.list_(pa.struct(other))
    fields = dict(zip(_OF_CHOICE, types, strict=True)) | told
    schema = pa.schema(fields, {_KIND: json.dumps({"format": FORMAT} | setup)})
    with replacing(path) as temporary, temporary.open("wb") as file:
        with pq.ParquetWriter(file, schema) as writer:
            for choices, outcomes in parts:
                writer.write_table(pa.Table.from_pylist(_rows(choices, outcomes), schema))
        file.flush()
        os.fsync(file.fileno())


def _rows(choices: Sequence[Choice], outcomes: Sequence[Outcome]) -> list[dict[str, Any]]:
    untold = {"click": False, "reward": 0.0, "told_after": -1, "told_as": -1, "paid_as": -1}
    rows: dict[int, dict[str, Any]] = {
        x.id: x._asdict() | untold | {"may_skip": bool(x.may_skip)} for x in choices
    }
    for each in outcomes:
        if each.click is not None:
            rows[each.decision] |= {"click": bool(each.click), "reward": each.reward}
            rows[each.decision] |= {"told_after": each.after, "told_as": each.number}
        for name, amount in each.further.items():
            if name == COST:
                rows[each.decision] |= {
                    "cost": amount,
                    "paid_after": each.after,
                    "paid_as": each.number,
                }
            else:
                other = msgspec.to_builtins(_Other(name, amount, each.after, each.number))
                rows[each.decision].setdefault("others", []).append(other)
    return list(rows.values())


def read_state(path: PathLike) -> tuple[Setup, list[Choice | Outcome]]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(path)
        stored = json_object(file.metadata.metadata[_KIND.encode()])
        version = format_of(stored, FORMAT, path)
        setup = Setup.from_dict(stored, path)
        required = required_columns(_Row.__struct_fields__, version)
        if lacking := required - set(file.schema_arrow.names):
            raise Flaw("", f"lacks the column `{min(lacking)}`")
        rows = (row for batch in file.iter_batches() for row in batch.to_pylist())
        events = _events(rows, len(setup.campaign.resources))
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Name one that Server.save wrote.") from None
    except Flaw as flaw:
        raise InputError(
            f"{path} is not a whole file from Server.save: {flaw}. Load another copy, or go on "
            "from the server's journal with Server.open."
        ) from None
    except (OSError, KeyError, TypeError, pa.ArrowException) as error:
        raise InputError(
            f"{path} is not a whole file from Server.save. For a journal, use Server.open."
        ) from error
    return setup, migrated_events(events, setup.campaign, version)


def _events(rows: Iterable[dict[str, Any]], resources: int) -> list[Choice | Outcome]:
    choices = []
    outcomes = dict[int, Outcome]()
    for number, stored in enumerate(rows):
        row = _checked_row(stored, f"rows[{number}]", resources)
        choices.append(Choice(number, **{name: getattr(row, name) for name in _OF_CHOICE}))
        if row.told_as >= 0:
            told = Outcome(row.told_as, row.told_after, number, row.click, row.reward, {})
            outcomes[row.told_as] = told
        further = []
        if row.paid_as >= 0:
            if row.paid_after is None or row.cost is None:
                raise Flaw(f"rows[{number}]", "has `paid_as`, but lacks `paid_after` or `cost`")
            further.append(_Other(COST, row.cost, row.paid_after, row.paid_as))
        for each in further + (row.others or []):
            told = outcomes.get(
                each.told_as, Outcome(each.told_as, each.told_after, number, None, None, {})
            )
            outcomes[each.told_as] = told._replace(further={**told.further, each.name: each.amount})
    return in_order(choices, [outcomes[number] for number in sorted(outcomes)])


def _checked_row(stored: dict[str, Any], where: str, resources: int) -> _Row:
    row = converted(stored, _Row, where)
    named = {"resource": [row.resource], "eligible": row.eligible, "ran_out": row.ran_out}
    for name, indices in named.items():
        if not all(-1 <= index < resources for index in indices or ()):
            raise Flaw(f"{where}.{name}", f"names a resource that is not among its {resources}")
    return row
