"""``--by``: each policy's profit and lift within the values of one feature."""

from collections.abc import Sequence

import numpy as np

from replay.estimate.results.summary import Summary
from replay.estimate.results.verdicts import lift_of
from replay.report.results import Segment
from replay.utils.errors import Notice
from replay.utils.findings import found, withheld_by
from replay.utils.phrases import first_few


def segments_of(
    summaries: Sequence[Summary],
    winner: Summary,
    default: Summary | None,
    labels: Sequence[str],
    rows: np.ndarray,
    warnings: Sequence[Notice],
) -> list[Segment]:
    rivals = [each for each in (*summaries, default) if each and each is not winner]
    rivals = [each for each in rivals if not withheld_by(warnings, each.name, winner.name)]
    filled = np.flatnonzero(rows).tolist()

    def beaten_by(index: int) -> str | None:
        leads = {x.name: x.by_segment[index].minus(winner.by_segment[index]) for x in rivals}
        shown = [name for name, lead in leads.items() if lead.sign(len(filled) * len(rivals)) > 0]
        return max(shown, key=lambda name: leads[name].value, default=None)

    return [
        Segment(
            policy=summary.name,
            value=labels[index],
            rows=round(rows[index]),
            profit=summary.by_segment[index].bounded(),
            lift=lift_of(summary, default, index),
            loses_to=beaten_by(index) if summary is winner else None,
        )
        for index in filled
        for summary in summaries
    ]


def losing_segments(segments: Sequence[Segment], by: str | None) -> list[Notice]:
    if not (lost := [each for each in segments if each.loses_to is not None]):
        return []
    places = first_few((f"{each.loses_to} where {by} is {each.value!r}" for each in lost), 6)
    message = (
        f"{lost[0].policy} is ahead in all, but earns less than {places}. This allows for the "
        "number of segments. Under a limit, a policy may rightly save its offers for other ones."
    )
    return [found("winner_loses_segment", message)]
