"""Data moves one way through the packages."""

import ast
from graphlib import TopologicalSorter

from tests.support import ROOT

# A package may import only those before it.
ORDER = (
    "utils logs features theta policies engine report estimate trees execution evaluation serving"
)
ORDER += " planning simulation api cli"
STAGES = "formats sources columns checks query logging_policy items store inspection budgets"
FILES = [path for top in ("replay", "ulwe") for path in (ROOT / top).rglob("*.py")]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in FILES
}


def imports_of(module):
    """Those inside functions and for type checks count too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.module in TREES:
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in TREES else node.module


def backward_imports(package, order):
    def rank(module):
        part = module.removeprefix(f"{package}.").partition(".")[0]
        return order.index(part) if module.startswith(f"{package}.") and part in order else None

    return [
        (module, used)
        for module in TREES
        for used in imports_of(module)
        if None not in (rank(module), rank(used)) and rank(used) > rank(module)
    ]


def test_packages_and_the_stages_of_reading_import_only_earlier_ones():
    assert backward_imports("replay", ORDER.split()) == []
    assert backward_imports("replay.logs", STAGES.split()) == []
    assert backward_imports("replay", ORDER.split()[::-1])


def test_no_modules_import_each_other():
    graph = {module: set(imports_of(module)) for module in TREES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def test_inference_knows_no_log():
    own = [module for module in TREES if module.startswith("replay.estimate.inference.")]
    used = {each for module in own for each in imports_of(module)}
    assert own
    assert not [each for each in used if each.startswith(("replay.logs", "replay.estimate.study"))]
