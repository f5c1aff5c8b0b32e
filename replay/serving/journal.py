"""A server's decisions and their outcomes: as a log for ``replay``, and as its saved state.

The state is no image of a policy's insides. It is what the policy was asked and told, in order, so
it fits any policy and any later version of one.
"""

import json
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from replay.logs.calendars import offset_minutes, offset_text
from replay.logs.columns.features import ID_NAME
from replay.logs.columns.roles import USERS, USUAL
from replay.logs.names import key
from replay.serving.campaign import Campaign
from replay.utils.errors import InputError
from replay.utils.files import PathLike, replacing

FORMAT, _KIND = 1, "replay-server"
NO_OFFER = "(no offer)"
# Names that would be read as a role, or leave one in doubt.
_RESERVED = {key(name) for name in (*USERS, "weight", "reward")}.union(
    *(tiers[0] for tiers in USUAL.values())
)
_FLAGS = {"true": "1", "yes": "1", "false": "0", "no": "0"}


class JournalRow(NamedTuple):
    """One decision. ``features`` is JSON, ``resource`` is -1 for no offer, and ``may_skip`` says
    whether that had a chance. The outcome came when ``told_after`` decisions had been made, as the
    ``told_as``-th of all. Both are -1 until then."""

    time: int
    features: str
    eligible: list[int] | None
    user: str | None
    resource: int = -1
    propensity: float = 1.0
    may_skip: bool = False
    click: bool = False
    reward: float = 0.0
    told_after: int = -1
    told_as: int = -1


_SCHEMA: dict[str, Any] = JournalRow.__annotations__ | {"eligible": pl.List(pl.Int64), "user": str}


def as_json(features: Mapping[str, Any], kinds: Mapping[str, str]) -> str:
    """The features as a replay gives them to a policy. ``kinds`` are those that Θ knows."""
    plain = {}
    for name, value in dict(features).items():
        value = value.item() if isinstance(value, np.generic) else value
        if not isinstance(value, str | int | float | None):
            raise InputError(f"The feature {name!r} is {value!r}. Give text, a number or None.")
        if key(name) in _RESERVED:
            raise InputError(f"The log needs the name {name!r} itself. Rename that feature.")
        usual = "text" if isinstance(value, str) or ID_NAME.search(name) else "number"
        plain[name] = _as_kind(name, value, kinds.get(name, usual))
    return json.dumps(plain)


def _as_kind(name: str, value: str | float | None, kind: str) -> str | float | None:
    if value is None or value != value or (text := str(value).strip()) == "":
        return None
    if kind == "text":
        return text if isinstance(value, str) else text.lower().removesuffix(".0")
    try:
        number = float(_FLAGS.get(text.lower(), text))
    except ValueError:
        raise InputError(f"The feature {name!r} is {value!r}. Θ knows it as a number.") from None
    return number if math.isfinite(number) else None


def frame_of(features: Sequence[str]) -> pl.DataFrame:
    return pl.from_dicts(
        [json.loads(each) for each in features] or [{}], infer_schema_length=None, strict=False
    ).head(len(features))


def as_log(rows: Sequence[JournalRow], campaign: Campaign) -> pl.DataFrame:
    table, names = pl.DataFrame(rows, _SCHEMA, orient="row"), [*campaign.theta.resources, NO_OFFER]
    columns = [
        table["time"].cast(pl.Datetime("us", "UTC")),
        pl.Series("resource", [names[row.resource] for row in rows], pl.String),
        table["propensity"],
        table["click"].cast(pl.Int8),
    ]
    if campaign.theta.has_rewards:
        columns.append(table["reward"])
    if table["user"].count():
        columns.append(table["user"].alias("user_id"))
    if table["eligible"].count() or table["may_skip"].any():
        every = range(len(names) - 1)
        lists = ([*(every if x.eligible is None else x.eligible), *[-1] * x.may_skip] for x in rows)
        columns.append(pl.Series("eligible", [[names[k] for k in each] for each in lists]))
    log = pl.DataFrame([*columns, *frame_of([row.features for row in rows])])
    if (minutes := offset_minutes(campaign.zone)) is None:
        return log.with_columns(pl.col("time").dt.convert_time_zone(campaign.zone))
    # A frame holds only a zone that has a name.
    local = (pl.col("time") + pl.duration(minutes=minutes)).dt.strftime("%Y-%m-%dT%H:%M:%S%.6f")
    return log.with_columns(local + offset_text(minutes))


def write_state(path: PathLike, setup: dict[str, Any], rows: Sequence[JournalRow]) -> None:
    table = pl.DataFrame(rows, _SCHEMA, orient="row")
    with replacing(path) as temporary, temporary.open("wb") as file:
        table.write_parquet(file, metadata={_KIND: json.dumps({"format": FORMAT} | setup)})
        file.flush()
        os.fsync(file.fileno())


def read_state(path: PathLike) -> tuple[dict[str, Any], list[JournalRow]]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(path)
        setup = json.loads(file.metadata.metadata[_KIND.encode()])
        if (version := setup["format"]) <= FORMAT:
            return setup, [JournalRow(**row) for row in file.read().to_pylist()]
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Name one that Server.save wrote.") from None
    except (OSError, KeyError, TypeError, ValueError, pa.ArrowException) as error:
        raise InputError(f"{path} is not a whole file from Server.save.") from error
    raise InputError(
        f"{path} has format {version}, and this version reads up to {FORMAT}. Upgrade ulwe-replay."
    )
