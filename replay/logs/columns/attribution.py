"""``--attribute``: which impression earns a click, where several share the key of the join."""

from dataclasses import dataclass

from replay.logs.columns.clock import Clock
from replay.logs.columns.roles import Roles
from replay.logs.database import literal, run, statement
from replay.logs.sources.raw import Column, Raw
from replay.utils.errors import InputError
from replay.utils.phrases import counted, shown

# A key keeps its resource if it changes this much less often than fresh draws would change it, and
# those would change it at least so many times.
_KEPT, _FEWEST_CHANGES = 0.2, 10


@dataclass(frozen=True)
class Attribution:
    """``repeats`` are left out: they are the later rows of keys that keep their resource."""

    rule: str | None
    key: Column
    repeats: int = 0

    @classmethod
    def of(cls, raw: Raw, roles: Roles, key: Column) -> "Attribution":
        rule = raw.reading.options.attribute
        if rule is None or roles.action is None:
            return cls(rule, key)
        [(repeats, changes, expected)] = run(
            raw.connection, "keeps_resource", id=key.text, resource=roles.action.text, view=raw.view
        )
        if (expected or 0) < _FEWEST_CHANGES or changes > _KEPT * expected:
            return cls(rule, key)
        if amount := next(iter(roles.outcomes.values()), roles.reward):
            raise InputError(
                f"Each {shown(key.name)} keeps one resource, so it is replayed once, and the "
                f"{shown(amount.name)} of its later rows would be lost. Add that up with --query, "
                f"to one row for each {shown(key.name)}."
            )
        return cls(rule, key, repeats)

    def parts(self, view: str, clock: Clock, timed: bool, window: float) -> dict[str, object]:
        """What sql/join_clicks.sql needs to know."""
        parts: dict[str, object] = {
            "first_row": f"min(({clock.sql}, source_row))[2]" if self.rule else "min(source_row)",
            "unique": self.rule is None,
            "kept": "coalesce(raw.source_row = first_row, true)" if self.repeats else "true",
        }
        if self.rule is None or self.repeats:
            return parts | {"earner": "first", "nearest": ""}
        if self.rule == "first":
            pick = "min"
            side = "<="
            bound = f"greatest(click.earliest - {literal(window)}, -1e300)"
        else:
            pick = "max"
            side = ">="
            bound = "click.latest" if timed else "click.time + 1e300"
        sides = {"view": view, "pick": pick, "side": side, "bound": bound}
        nearest = statement(
            "nearest_impression", impression_id=self.key.text, impression_time=clock.sql, **sides
        )
        return parts | {"earner": "nearest", "nearest": nearest}

    def report(self, raw: Raw, contested: int, timed: bool) -> None:
        """``contested`` counts the credited clicks whose key has several impressions."""
        findings = raw.reading.findings
        name = shown(self.key.name)
        if self.repeats:
            findings.add(
                "repeat_exposures",
                f"A {name} keeps its resource, so that was chosen once. Only its first "
                "impression is replayed, and earns its clicks "
                f"({counted(self.repeats, 'later row')} left out). --window runs from there, and a "
                f"limit or a cost for each offer counts each {name} once.",
            )
        elif self.rule and contested:
            untimed = " Without times in both files, that impression may have come after the click."
            findings.add(
                "attributed_clicks",
                f"The {self.rule} of several impressions of a {name} got all the credit for "
                f"{counted(contested, 'click')}. The log does not say which one caused it, so the "
                "figures are of clicks as that rule books them, and real gains may differ."
                + ("" if timed else untimed),
            )
