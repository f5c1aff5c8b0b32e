"""Keeping customers' values, and the credentials in addresses, out of a server's messages."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce, wraps
from numbers import Real
from typing import ParamSpec, TypeVar

from replay.utils.addresses import without_secrets
from replay.utils.errors import InputError

# A shorter value identifies nobody, and may well be one of the message's own words.
_SHORTEST_VALUE = 4
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def number_or_type(value: object) -> str:
    """What to say of a wrong argument, which may be a customer's id in the wrong place."""
    return repr(value) if value is None or isinstance(value, Real) else type_of(value)


def type_of(value: object) -> str:
    return f"of type {type(value).__name__}"


def hiding_credentials(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Of any address among its arguments. An error's causes would quote them too, so those go."""

    @wraps(method)
    def discreet(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        try:
            return method(*arguments, **options)
        except InputError as error:
            given = (*arguments, *options.values())
            addresses = [each for each in given if isinstance(each, str) and "://" in each]
            if not addresses:
                raise
            message = reduce(without_secrets, addresses, str(error))
            raise InputError(message) from None

    return discreet


@contextmanager
def hiding_values(features: Mapping[str, object]) -> Iterator[None]:
    """A library that fails on a customer often quotes a value. Its feature is named instead."""
    try:
        yield
    except InputError as error:
        message = str(error)
        given = {name: value for name, value in features.items() if value is not None}
        texts = {name: str(value).removesuffix(".0") for name, value in given.items()}
        for name, text in sorted(texts.items(), key=lambda pair: -len(pair[1])):
            if len(text) >= _SHORTEST_VALUE:
                quoted = re.compile(rf"(?<!\w){re.escape(text)}(?!\w)", re.IGNORECASE)
                message = f"<{name}>".join(quoted.split(message))
        raise InputError(message) from None
