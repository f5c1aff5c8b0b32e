"""The file of ``Server.save``: Parquet, with a row for each decision and its outcome.

It is no image of a policy's insides. It is what the policy was asked and told, in order, so it fits
any policy and any later version of one.
"""

import json
import os
from collections.abc import Iterable, Sequence
from typing import Any

from replay.serving.events import Choice, Outcome
from replay.serving.journal import in_order
from replay.utils.errors import InputError
from replay.utils.files import PathLike, replacing

# Format 2 adds what had run out, costs, caps, and earlier budgets. Format 3 says whether the
# user gave the wait.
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


def write_state(
    path: PathLike, setup: dict[str, Any], parts: Iterable[tuple[list[Choice], list[Outcome]]]
) -> None:
    """``parts`` are decisions in order, each time with their outcomes."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    whole, real, text, flag = pa.int64(), pa.float64(), pa.string(), pa.bool_()
    types = [whole, text, pa.list_(whole), text, whole, real, flag, pa.list_(whole)]
    # A click was the told_as-th thing to be told, after told_after decisions. So with a cost.
    told = {"click": flag, "reward": real, "told_after": whole, "told_as": whole}
    told |= {"cost": real, "paid_after": whole, "paid_as": whole}
    fields = dict(zip(_OF_CHOICE, types, strict=True)) | told
    schema = pa.schema(fields, {_KIND: json.dumps({"format": FORMAT} | setup)})
    with replacing(path) as temporary, temporary.open("wb") as file:
        with pq.ParquetWriter(file, schema) as writer:
            for part in parts:
                writer.write_table(pa.Table.from_pylist(_rows(*part), schema))
        file.flush()
        os.fsync(file.fileno())


def _rows(choices: Sequence[Choice], outcomes: Sequence[Outcome]) -> list[dict[str, Any]]:
    untold = {"click": False, "reward": 0.0, "told_after": -1, "told_as": -1, "paid_as": -1}
    rows = {x.id: x._asdict() | untold | {"may_skip": bool(x.may_skip)} for x in choices}
    for each in outcomes:
        if each.click is not None:
            rows[each.decision] |= {"click": bool(each.click), "reward": each.reward}
            rows[each.decision] |= {"told_after": each.after, "told_as": each.number}
        if each.cost is not None:
            rows[each.decision] |= {
                "cost": each.cost,
                "paid_after": each.after,
                "paid_as": each.number,
            }
    return list(rows.values())


def read_state(path: PathLike) -> tuple[dict[str, Any], list[Choice | Outcome]]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(path)
        setup = json.loads(file.metadata.metadata[_KIND.encode()])
        if (version := setup.pop("format")) <= FORMAT:
            rows = (row for batch in file.iter_batches() for row in batch.to_pylist())
            return setup, _events(rows)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Name one that Server.save wrote.") from None
    except (OSError, KeyError, TypeError, ValueError, pa.ArrowException) as error:
        raise InputError(
            f"{path} is not a whole file from Server.save. For a journal, use Server.open."
        ) from error
    raise InputError(
        f"{path} has format {version}, and this version reads up to {FORMAT}. Upgrade ulwe-replay."
    )


def _events(rows: Iterable[dict[str, Any]]) -> list[Choice | Outcome]:
    choices, outcomes = [], dict[int, Outcome]()
    for number, row in enumerate(rows):
        choices.append(Choice(number, **{name: row[name] for name in _OF_CHOICE if name in row}))
        if (told := row["told_as"]) >= 0:
            outcomes[told] = Outcome(
                told, row["told_after"], number, row["click"], row["reward"], None
            )
        if (paid := row.get("paid_as", -1)) >= 0:
            alone = Outcome(paid, row["paid_after"], number, None, None, None)
            outcomes[paid] = outcomes.get(paid, alone)._replace(cost=row["cost"])
    return in_order(choices, sorted(outcomes.values()))
