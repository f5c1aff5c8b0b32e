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

FORMAT = 4
# The parts that each format added. A file from before that has them as null.
_ADDED = {2: ("rewards",), 3: ("model", "costs"), 4: ("delays",)}
KIND = "replay-theta"
_HEADER = Parts({"kind": Text((KIND,)), "format": Number(1, whole=True)}, others=Anything())


def read_fields(text: str, source: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of the ``Theta`` in ``text`` but for its types, and the fields of its ``Types``.
    ``source`` says where ``text`` came from, for messages."""
    stored = _checked(text, source)
    encoder, terms = encoder_of(stored), stored["encoder"]
    if stored["model"] is not None:
        terms = StoredModel.from_dict(stored["model"], encoder)
    else:
        terms = ReleasedTerms(terms["terms"], terms["centre"], stored["coefficients"])
    rewards, costs, delays = stored["rewards"], stored.get("costs"), stored["delays"]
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
        "_delays": None if delays is None else np.array(delays, np.int64),
    }
    return fields, stored["types"] | {"slopes": np.array(stored["types"]["slopes"], float)}


def _migrated(stored: dict[str, Any]) -> dict[str, Any]:
    lacking = (
        part for version, parts in _ADDED.items() if version > stored["format"] for part in parts
    )
    return stored | dict.fromkeys(lacking) | {"format": FORMAT}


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
        stored = _migrated(stored)
        check_content(stored)
    except Flaw as flaw:
        raise damaged(flaw) from None
    return stored
