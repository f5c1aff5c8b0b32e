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
    attributes = {}
    for owner in reversed(cls.__mro__[:-1]):
        for first, second in pairwise(_class_bodies(owner.__module__).get(owner.__name__, [])):
            match first, second:
                case ast.AnnAssign(ast.Name(name), hint), ast.Expr(ast.Constant(str(text))):
                    attributes[name] = Attribute(ast.unparse(hint), " ".join(text.split()))
    return attributes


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
def _class_bodies(module: str) -> dict[str, list[ast.stmt]]:
    try:
        tree = ast.parse(inspect.getsource(sys.modules[module]))
    except (OSError, TypeError):
        return {}
    return {node.name: node.body for node in tree.body if isinstance(node, ast.ClassDef)}
