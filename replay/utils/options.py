"""Options, each declared once.

A declaration is a ``TypedDict``, so that an IDE and a type checker see every keyword. An entry has
a type, an ``Option`` and a docstring. The function's signature and help, the command's flag, and
the check of a value are all made from those.
"""

import inspect
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cache, wraps
from types import NoneType, UnionType
from typing import Any, ClassVar, Literal, Self, TypeVar, Union, cast, get_args, get_origin

from replay.utils.attribute_docs import as_entries, attributes_of
from replay.utils.errors import InputError, require_choice, require_whole

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Option:
    """
    Attributes:
        metavar: What the flag takes. Without one, it takes one of the type's literals, or a number.
        whole: The least and the most, for a whole number.
        has_flag: False if the command has no flag for it, or one of its own.
        kinds: The members of its type, but for None. ``declared`` fills them in.
    """

    metavar: str | None = None
    default: Any = None
    whole: tuple[int, int] | None = None
    has_flag: bool = True
    kinds: tuple[Any, ...] = ()

    @property
    def choices(self) -> tuple[str, ...]:
        """The only texts that it takes, if it takes only some."""
        literals = [each for each in self.kinds if get_origin(each) is Literal]
        return () if self.metavar else tuple(text for each in literals for text in get_args(each))

    def check(self, name: str, value: Any) -> None:
        if self.whole:
            require_whole(flag_of(name), value, *self.whole)
        elif self.choices and (isinstance(value, str) or len(self.kinds) == 1):
            require_choice(flag_of(name), value, self.choices)
        elif self.kinds == (str,) and not isinstance(value, str):
            what = "the name of a column, as text" if "COL" in str(self.metavar) else "text"
            raise InputError(f"{name} must be {what}.")


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


@cache
def declared(keywords: type) -> dict[str, Option]:
    """The options in a ``TypedDict`` whose entries are ``Annotated[type, Option(...)]``."""
    entries = {name: get_args(hint) for name, hint in keywords.__annotations__.items()}
    return {
        k: replace(option, kinds=tuple(_members(hint))) for k, (hint, option) in entries.items()
    }


def _members(hint: Any) -> Iterator[Any]:
    members = get_args(hint) if get_origin(hint) in (Union, UnionType) else [hint]
    return (each for each in members if each is not NoneType)


class Options:
    """Checked values for the ``keywords`` of a subclass, as attributes. None is the default."""

    keywords: ClassVar[type]

    def __init__(self, **values: Any):
        options = declared(self.keywords)
        #: Those that were not left out, in the order of their declaration.
        self.given = {name: values[name] for name in options if values.get(name) is not None}
        _require_known(values, options)
        for name, value in self.given.items():
            options[name].check(name, value)

    def __getattr__(self, name: str) -> Any:
        if name not in (options := declared(self.keywords)):
            raise AttributeError(name)
        return self.given.get(name, options[name].default)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.given})"

    def changed(self, **values: Any) -> Self:
        return type(self)(**self.given | values)

    def among(self, keywords: type) -> dict[str, Any]:
        """What was given of these ``keywords``. A switch that is off counts as left out."""
        return {k: v for k, v in self.given.items() if k in declared(keywords) and v is not False}

    def unusual(self) -> dict[str, Any]:
        """What was given that is not plainly the default."""
        return {
            name: value
            for name, value in self.given.items()
            if not (isinstance(value, str | int | tuple) and value == self._default(name))
        }

    def _default(self, name: str) -> Any:
        return declared(self.keywords)[name].default


def takes(keywords: type) -> Callable[[Function], Function]:
    """For a function that ends in ``**options: Unpack[keywords]``.

    An IDE expands that annotation by itself. This does the same for ``inspect.signature`` and for
    the ``**options`` line of the docstring, and refuses a keyword that the function lacks.
    """

    def decorate(function: Function) -> Function:
        signature = _expanded(inspect.signature(function), keywords)

        @wraps(function)
        def checked(*arguments: Any, **values: Any) -> Any:
            _require_known(values, signature.parameters)
            return function(*arguments, **values)

        checked.__signature__ = signature  # type: ignore[attr-defined]
        if entries := as_entries(attributes_of(keywords)):
            own = inspect.getdoc(function) or ""
            checked.__doc__ = re.sub(r"(?m)^ +\*\*options:.*$", lambda _: entries, own)
        return cast(Function, checked)

    return decorate


def _require_known(values: Any, known: Any) -> None:
    for name in values:
        if name not in known:
            similar = get_close_matches(name, known, 1)
            hint = f" Did you mean {similar[0]}?" if similar else ""
            raise TypeError(f"There is no option {name!r}.{hint}")


def _expanded(signature: inspect.Signature, keywords: type) -> inspect.Signature:
    # As written in the source, an alias keeps its short name.
    written = {name: each.annotation for name, each in attributes_of(keywords).items()}
    parameters = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=option.default,
            annotation=written.get(name, inspect.Parameter.empty),
        )
        for name, option in declared(keywords).items()
    ]
    *own, _ = signature.parameters.values()
    return signature.replace(parameters=[*own, *parameters])
