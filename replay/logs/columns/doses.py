"""A resource that is a continuous dose, such as any discount from 0 to 20."""

import math
import shlex
from typing import NamedTuple

from replay.logs import size_limits
from replay.logs.columns.numbers import number_sql
from replay.logs.columns.roles import Roles
from replay.logs.database import identifier, run
from replay.logs.sources.raw import Column, Raw
from replay.utils.errors import InputError
from replay.utils.phrases import shown

# Fewer values than this are a list of offers, whatever their propensities.
_FEWEST_DOSES = 50
_HEAD_ROWS = 10_000
_STEPS = 10


class _Doses(NamedTuple):
    values: int
    fractional: int
    low: float
    high: float
    largest_propensity: float | None
    mean_weight: float | None

    @property
    def has_densities(self) -> bool:
        """The mean of 1/p is the range for densities, and the number of values otherwise."""
        if not self.mean_weight:
            return False
        by_range = abs(math.log(self.mean_weight / (self.high - self.low)))
        return by_range < abs(math.log(self.mean_weight / self.values))


def require_steps(raw: Raw, roles: Roles) -> None:
    """Refuse such a log, with the query that cuts its dose into steps."""
    if roles.action is None:
        return
    query = f"SELECT count(DISTINCT {roles.action.sql}) FROM (FROM {raw.view} LIMIT {_HEAD_ROWS})"
    if raw.connection.execute(query).fetchall()[0][0] < _FEWEST_DOSES:
        return
    logged = roles.propensity if isinstance(roles.propensity, Column) else None
    if logged:
        propensity = number_sql(raw, logged)
    else:
        propensity = (
            f"{roles.propensity if isinstance(roles.propensity, float) else 'NULL'}::DOUBLE"
        )
    dose = f"try_cast(replace({roles.action.text}, ',', '.') AS DOUBLE)"
    [found] = run(raw.connection, "doses", dose=dose, propensity=propensity, rows=raw.view)
    doses = _Doses(*found)
    if 2 * doses.fractional < max(doses.values, _FEWEST_DOSES):
        return
    if doses.values > size_limits.RESOURCES or doses.has_densities:
        flags = f"--query {shlex.quote(_query(raw, roles.action, logged, doses))}"
        if isinstance(roles.propensity, float):
            flags += " --propensity uniform"
        raise InputError(
            f"{shown(roles.action.name)} of {raw.name} is a continuous dose, with {doses.values:,} "
            "values. A policy chooses among resources, so cut it into steps. Each is named by its "
            f"middle, and stands for a dose that is drawn evenly within it. Pass {flags}"
        )


def _query(raw: Raw, action: Column, propensity: Column | None, doses: _Doses) -> str:
    digits = 2 - math.floor(math.log10(doses.high - doses.low))
    low, high = round(doses.low, digits) + 0, round(doses.high, digits)
    # What a row's propensity is multiplied by, to stand for the whole range.
    whole = high - low if doses.has_densities else doses.values
    needed = math.ceil((doses.largest_propensity or 0) * whole / _STEPS)
    steps = _STEPS * max(needed, 1)  # so that no step's propensity passes 1
    name, width = identifier(action.name), (high - low) / steps
    value = f"{name}::DOUBLE" if action.kind == "float" or not action.spelt else _as_double(name)
    step = f"least(greatest(floor(({value} - {low:.12g}) / {width:.12g}), 0), {steps - 1})"
    middle = f"round({low:.12g} + ({step} + 0.5) * {width:.12g}, {digits + 4})"
    replaced = [f"CASE WHEN {name} IS NOT NULL THEN {middle} END AS {name}"]
    if propensity:
        own = identifier(propensity.name)
        replaced.append(f"{own}::DOUBLE * {whole / steps:.12g} AS {own}")
    earlier = raw.reading.options.query
    return f"SELECT * REPLACE ({', '.join(replaced)}) FROM {f'({earlier})' if earlier else 'log'}"


def _as_double(text: str) -> str:
    """A query gets a file's resources as text, which may have decimal commas."""
    return f"replace({text}::VARCHAR, chr(44), chr(46))::DOUBLE"
