"""Reading Θ's file, in each format that has been released."""

import json
from typing import Any

import numpy as np

from replay.theta.released import ReleasedTerms
from replay.theta.row_model import StoredModel
from replay.theta.validation import check_content, encoder_of
from replay.utils.errors import InputError, Notice
from replay.utils.schema import Anything, Flaw, Number, Parts, Text
from replay.utils.shrinkage import Means

# Format 2 adds rewards, and format 3 costs and the model of each row. A Θ is written in its own
# format.
FORMAT = 3
KIND = "replay-theta"
_HEADER = Parts({"kind": Text((KIND,)), "format": Number(1, whole=True)}, others=Anything())


def read_fields(text: str, source: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of the ``Theta`` in ``text`` but for its types, and the fields of its ``Types``.
    ``source`` says where ``text`` came from, for messages."""
    stored = _checked(text, source)
    encoder, terms = encoder_of(stored), stored["encoder"]
    if stored["format"] >= 3:
        terms = StoredModel.from_dict(stored["model"], encoder)
    else:
        terms = ReleasedTerms(terms["terms"], terms["centre"], stored["coefficients"])
    rewards = stored["rewards"] if stored["format"] > 1 else None
    costs = stored.get("costs") if stored["format"] > 2 else None
    fields = {
        "resources": tuple(stored["resources"]),
        "candidates": np.array(stored["candidates"], float),
        "shares": np.array(stored["shares"], float),
        "warnings": tuple(Notice(**warning) for warning in stored["warnings"]),
        "_encoder": encoder,
        "_terms": terms,
        "_summary": stored["summary"],
        "_rewards": rewards and Means(*(np.array(rewards[name], float) for name in Means._fields)),
        "_costs": None if costs is None else np.array(costs, float),
    }
    return fields, stored["types"] | {"slopes": np.array(stored["types"]["slopes"], float)}


def _checked(text: str, source: str) -> dict[str, Any]:
    def damaged(reason: object) -> InputError:
        return InputError(
            f"{source} is not a whole Θ file: {reason}. Mend that, or write a new one with "
            "`replay fit-theta LOG --output FILE`."
        )

    try:
        stored = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise damaged(f"it cannot be read as JSON ({error})") from None
    if not isinstance(stored, dict):
        raise damaged("it holds no JSON object")
    try:
        _HEADER.check(stored, "", {})
        if stored["format"] > FORMAT:
            raise InputError(
                f"{source} has Θ format {stored['format']}, and this version reads up to {FORMAT}. "
                "Upgrade ulwe-replay, or fit Θ again."
            )
        check_content(stored)
    except Flaw as flaw:
        raise damaged(flaw) from None
    return stored
