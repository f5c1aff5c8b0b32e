"""The docstrings under a class's attributes.

An IDE reads them from the source, but Python drops them. This brings them to ``help()`` and to
Jupyter too, so that each is written once.
"""

import ast
import inspect
import sys
import textwrap
from collections.abc import Mapping
from functools import cache
from itertools import pairwise
from typing import NamedTuple, TypeVar

Class = TypeVar("Class", bound=type)

_WIDTH = 96


class Attribute(NamedTuple):
    annotation: str
    description: str


def attributes_of(cls: type) -> dict[str, Attribute]:
    """Those that have a docstring, inherited ones first. Empty if the source is not installed."""
    attributes: dict[str, Attribute] = {}
    if (source := _classes(cls.__module__).get(cls.__name__)) is None:
        return attributes
    # The bases are read from the source, since a TypedDict forgets its own.
    for base in source.bases:
        if isinstance(owner := vars(sys.modules[cls.__module__]).get(ast.unparse(base)), type):
            attributes |= attributes_of(owner) if owner.__module__.startswith("replay") else {}
    for first, second in pairwise(source.body):
        match first, second:
            case ast.AnnAssign(ast.Name(name), hint), ast.Expr(ast.Constant(str(text))):
                attributes[name] = Attribute(_type_in(hint), " ".join(text.split()))
    return attributes


def _type_in(hint: ast.expr) -> str:
    match hint:
        case ast.Subscript(ast.Name("Annotated"), ast.Tuple([inner, *_])):
            return ast.unparse(inner).strip("'")
    return ast.unparse(hint)


def as_entries(attributes: Mapping[str, Attribute]) -> str:
    """The lines of a docstring's ``Args`` or ``Attributes`` section."""
    return "\n".join(
        textwrap.fill(
            f"{name}: {attribute.description}",
            _WIDTH,
            initial_indent="    ",
            subsequent_indent="        ",
            break_on_hyphens=False,
        )
        for name, attribute in attributes.items()
    )


def lists_attributes(cls: Class) -> Class:
    """Add an ``Attributes`` section to the docstring of ``cls``, before any example."""
    if attributes := attributes_of(cls):
        before, heading, example = inspect.cleandoc(cls.__doc__ or "").partition("\n\nExample:")
        cls.__doc__ = f"{before}\n\nAttributes:\n{as_entries(attributes)}{heading}{example}"
    return cls


@cache
def _classes(module: str) -> dict[str, ast.ClassDef]:
    try:
        tree = ast.parse(inspect.getsource(sys.modules[module]))
    except (OSError, TypeError):
        return {}
    return {node.name: node for node in tree.body if isinstance(node, ast.ClassDef)}
