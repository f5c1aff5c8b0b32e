"""The log that a world's logging policy leaves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from replay.logs.calendars import Times
from replay.logs.catalogue import PRICES, Catalogue
from replay.logs.lists import Lists
from replay.logs.store.log import Batch
from replay.simulation.world import World, pick, type_values
from replay.utils.errors import InputError
from replay.utils.files import PathLike, replacing
from ulwe import Limit
from ulwe.outcomes import COST

_BLOCK_ROWS = 250_000
# The adaptive logger updates this often, and spreads this share of its offers evenly.
_UPDATES, _EXPLORATION = 20, 0.2
# It judges each resource's chance of being the best by so many draws from its posterior.
_POSTERIOR_DRAWS = 200
# A user is a uniform number to this power, so that some come far more often than others.
_VISIT_SKEW = 1.5


@dataclass(frozen=True)
class Block:
    """Consecutive ``rows`` with their true ``type``, their continuous features ``x``, and their
    ``values`` of the wide categories. ``candidates`` has no columns where all resources are."""

    rows: np.ndarray
    type: np.ndarray
    x: np.ndarray
    resource: np.ndarray
    click: np.ndarray
    propensity: np.ndarray
    reward: np.ndarray
    user: np.ndarray
    values: np.ndarray
    further: np.ndarray
    candidates: np.ndarray


def draw_blocks(world: World, seed: Sequence[int]) -> Iterator[Block]:
    """Arrivals have a stream of their own, so they do not change with the logging policy."""
    who, features, offers, luck, people, sizes, wide, bids, lists = np.random.default_rng(
        seed
    ).spawn(9)
    tastes, crowd = world.draw_tastes(people), world.users_per_type
    lots = people.random(len(tastes))
    shape, logging = world.skew.shape, world.scenario.logging
    table = world.skew if logging == "skewed" else np.full(shape, 1 / shape[1])
    shown, clicked = np.zeros((2, *shape))
    size = min(_BLOCK_ROWS, -(-world.rows // _UPDATES)) if logging == "adaptive" else _BLOCK_ROWS
    slots = world.scenario.slots
    size += -size % slots  # no page lies in two blocks
    for first in range(0, world.rows, size):
        rows = np.arange(first, min(first + size, world.rows))
        page = rows - first - world.slot_of(rows)
        types = world.draw_types(rows, who)[page]
        x = features.uniform(-1, 1, (len(rows), len(world.slopes))).round(3)
        within_type = (crowd * people.random(len(rows)) ** _VISIT_SKEW).astype(np.int64)
        user = types * crowd + within_type[page]
        dice = lots[user] if world.scenario.assignment == "user" else offers.random(len(rows))
        if slots > 1:
            table, dice = _for_pages(table, slots), _spread_out(dice[page], slots, offers)
        candidates = np.zeros((len(rows), 0), np.int32)
        if world.assortment:
            candidates = world.assortment.draw_candidates(rows / world.rows, lists)
            resource, propensity = _among(candidates, table[types[:, None], candidates], dice)
        else:
            resource = pick(table, types, dice)
            propensity = table[types, resource]
        rate = world.rates[world.moment_of(rows), types, resource] * world.swing_of(rows)
        rate *= tastes[user, resource] if crowd else 1.0
        values = world.draw_values(len(rows), wide)
        lift = (world.drivers(x) * world.slopes.T[resource]).sum(axis=1)
        rate *= np.exp(lift + world.effects[values, resource[:, None]].sum(axis=1))
        click = luck.random(len(rows)) < rate
        reward = click * world.amounts[types, resource] * world.draw_sizes(len(rows), sizes)
        means = world.further.truth.at(types, world.drivers(x), resource[:, None])[:, 0]
        further = world.further.amounts(means, world.further.draw_luck(len(rows), bids))
        yield Block(
            rows=rows,
            type=types,
            x=x,
            resource=resource,
            click=click.astype(np.uint8),
            propensity=propensity,
            reward=reward,
            user=user,
            values=values,
            further=further,
            candidates=candidates,
        )
        if logging == "adaptive":
            np.add.at(shown, (types, resource), 1)
            np.add.at(clicked, (types, resource), click)
            draws = offers.beta(clicked + 1, shown - clicked + 1, (_POSTERIOR_DRAWS, *shape))
            wins = np.eye(shape[1])[(draws * world.budgets.revenue).argmax(axis=2)].mean(axis=0)
            table = (1 - _EXPLORATION) * wins + _EXPLORATION / shape[1]


def _among(
    candidates: np.ndarray, odds: np.ndarray, dice: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's draw by those ``odds``, and its probability."""
    chances, rows = odds / odds.sum(axis=1, keepdims=True), np.arange(len(dice))
    place = (chances[:, :-1].cumsum(axis=1) <= dice[:, None]).sum(axis=1)
    return candidates[rows, place], chances[rows, place]


def _for_pages(table: np.ndarray, slots: int) -> np.ndarray:
    """Probabilities that are evened out until no resource is wanted more than once on a page."""
    even, top = 1 / table.shape[1], table.max(axis=1, keepdims=True)
    return even + (table - even) * np.minimum((1 / slots - even) / np.maximum(top - even, 1e-12), 1)


def _spread_out(dice: np.ndarray, slots: int, rng: np.random.Generator) -> np.ndarray:
    """From one die for each page, dice for its slots that lie 1 / slots apart, in random order. So
    no resource comes twice, and each slot has the table's probabilities (Madow, 1949)."""
    turns = rng.permuted(np.tile(np.arange(slots), (-(-len(dice) // slots), 1)), axis=1)
    return (dice + turns.ravel()[: len(dice)] / slots) % 1


def features_of(world: World, block: Block) -> pl.DataFrame:
    types = pl.DataFrame(type_values(world.scenario), list(world.scenario.features), orient="row")
    numbers = [pl.Series(f"x{k}", column) for k, column in enumerate(block.x.T, start=1)]
    sizes = world.scenario.category_sizes
    labels = pl.Series([f"v{k}" for size in sizes.values() for k in range(1, size + 1)])
    wide = [labels[values].alias(name) for name, values in zip(sizes, block.values.T, strict=True)]
    if world.scenario.slots > 1:
        numbers.append(pl.Series("position", world.slot_of(block.rows) + 1.0))
    return types[block.type].with_columns(*numbers, *wide)


class SimulatedLog:
    """A whole log in memory, which fitting and replaying read as they do a loaded one."""

    dated = True

    def __init__(self, world: World, seed: Sequence[int]):
        parts = [vars(block).values() for block in draw_blocks(world, seed)]
        self.block = Block(*map(np.concatenate, zip(*parts, strict=True)))
        self.world = world
        self.frame = features_of(world, self.block)
        self.rows = world.rows
        self.outcomes = world.further.names
        self.resources = tuple(world.scenario.resource_names)
        kinds = self.frame.schema.items()
        self.features = {name: "text" if kind == pl.String else "number" for name, kind in kinds}
        self.catalogue = Catalogue(self.resources)
        self.lists: Lists | None = None
        if world.assortment:
            self.catalogue, listed = world.assortment.catalogue, self.block.candidates
            self.lists = Lists.of_lengths(
                np.full(self.rows, listed.shape[1]), listed.ravel(), len(self.resources)
            )

    def pair_values(self, entries: np.ndarray, names: Sequence[str]) -> pl.DataFrame:
        """A world's pairs have no columns of their own."""
        return pl.DataFrame(height=len(entries))

    def batches(
        self,
        start: int = 0,
        stop: int | None = None,
        features: Sequence[str] = (),
        size: int = 10**6,
    ) -> Iterator[Batch]:
        stop, block = self.rows if stop is None else stop, self.block
        paged = self.world.scenario.slots > 1
        for first in range(start, stop, size):
            part = slice(first, min(first + size, stop))
            yield Batch(
                resource=block.resource[part].astype(np.int32),
                click=block.click[part],
                propensity=block.propensity[part],
                weight=None,
                pattern=None if self.lists is None else block.rows[part],
                source_row=block.rows[part],
                features=self.frame[part][list(features)] if features else pl.DataFrame(),
                reward=block.reward[part] if self.world.scenario.amounts else None,
                user=block.user[part] if self.world.users_per_type else None,
                unit=block.user[part] if self.world.users_per_type else None,
                further=block.further[part],
                slot=self.world.slot_of(block.rows[part]) if paged else None,
            )

    def time_slots(self, start: int) -> np.ndarray:
        return self.block.rows[start:]

    def times(self, rows: np.ndarray) -> Times:
        return Times(self.world.time_of(rows), np.zeros(len(rows), np.int64))


def beside(log: PathLike, table: str) -> Path:
    """``logs.parquet`` gets ``budgets.csv`` beside it, and ``x.parquet`` gets ``x.budgets.csv``."""
    path = Path(log)
    return path.with_name(f"{table}.csv" if path.stem == "logs" else f"{path.stem}.{table}.csv")


def write_log(world: World, seed: Sequence[int], path: PathLike) -> None:
    """Write the log, a block at a time, and its budgets and any items beside it."""
    import pyarrow.csv
    import pyarrow.parquet

    writers = {".parquet": pyarrow.parquet.ParquetWriter, ".csv": pyarrow.csv.CSVWriter}
    suffix, names = Path(path).suffix.lower(), pl.Series("resource", world.scenario.resource_names)
    if suffix not in writers:
        raise InputError(
            f"Cannot write a log as {path}. Give a name that ends in .parquet or .csv."
        )
    tables = (_as_frame(world, block, names).to_arrow() for block in draw_blocks(world, seed))
    first = next(tables)
    options = {"compression": "zstd"} if suffix == ".parquet" else {}
    with replacing(path) as log_file, replacing(beside(path, "budgets")) as budgets_file:
        with writers[suffix](str(log_file), first.schema, **options) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)
        (_advertisers_table if world.assortment else _budget_table)(world).write_csv(budgets_file)
        if world.assortment:
            with replacing(beside(path, "items")) as items_file:
                items_of(world).write_csv(items_file)


def items_of(world: World) -> pl.DataFrame:
    """With the prices that the world needs."""
    assert world.assortment is not None
    prices = (pl.Series(role, getattr(world.budgets, role)) for role in PRICES)
    return world.assortment.table.with_columns(each for each in prices if (each != 0).any())


def _advertisers_table(world: World) -> pl.DataFrame:
    """Without limits, it has one row that says so."""
    rows: list[dict[str, object]] = []
    for limit in world.budgets.limits:
        on: dict[str, object] = (
            {"advertiser": limit.name} if limit.unit == "revenue" else {"resource": "*"}
        )
        rows.append(on | _terms(limit))
    return pl.DataFrame(
        rows or [{"advertiser": "each", "capacity": None}], infer_schema_length=None
    )


def _terms(limit: Limit) -> dict[str, object]:
    bound = "minimum" if limit.is_floor else "capacity"
    return {bound: limit.capacity, "unit": limit.unit, "period": limit.period}


def _budget_table(world: World) -> pl.DataFrame:
    """It has only the columns that the world needs."""
    budgets = world.budgets
    rows: dict[str, dict[str, object]] = {}
    for index, name in enumerate(world.scenario.resource_names):
        most = budgets.capacity[index]
        rows[name] = {
            "resource": name,
            "revenue": budgets.revenue[index],
            "capacity": int(most) if most < np.inf else None,
            "offer_cost": budgets.offer_cost[index] or None,
            "click_cost": budgets.click_cost[index] or None,
        }
    for limit in budgets.limits:
        on = {"resource": limit.resources[0] if limit.is_floor else "*", "name": limit.name}
        known = rows.get(limit.name, {"resource": "*"} if limit.name == "*" else on)
        rows[limit.name] = known | _terms(limit)
    for cap in budgets.caps[:1]:
        terms = {"capacity": cap.capacity, "unit": cap.unit, "period": cap.period, "per": cap.per}
        rows["each user"] = {"resource": "each"} | terms
    table = pl.DataFrame(list(rows.values()), infer_schema_length=None)
    return table.select(c for c in table if c.name == "capacity" or c.null_count() < len(c))


def _as_frame(world: World, block: Block, names: pl.Series) -> pl.DataFrame:
    columns = [pl.Series("time", world.time_of(block.rows)).cast(pl.Datetime("us", "UTC"))]
    if world.users_per_type:
        columns.append(pl.Series("user_id", block.user))
    columns += [*features_of(world, block), names[block.resource], pl.Series("click", block.click)]
    if world.scenario.amounts:
        columns.append(pl.Series("reward", block.reward))
    columns.append(pl.Series("propensity", block.propensity))
    if world.assortment:
        listed = names[block.candidates.ravel()].reshape(block.candidates.shape)
        columns.append(listed.arr.to_list().list.join("|").alias("eligible"))
    for name, amounts in zip(world.further.names, block.further.T, strict=True):
        is_cost = name == COST
        columns.append(
            pl.Series("logged_cost", amounts) if is_cost else pl.Series(name, amounts, pl.UInt8)
        )
    if world.scenario.slots > 1:
        columns.append(pl.Series("page_id", block.rows // world.scenario.slots))
    return pl.DataFrame(columns)
