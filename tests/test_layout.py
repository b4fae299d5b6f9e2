"""The order of the package's layers. Imports inside functions and for type checkers count too."""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Each imports only from its own line and from those after it.
LAYERS = [
    "__main__ _cli",
    "__init__ _public",
    "_files gallery plot",
    "_batches _layer",
    "_solve",
    "_auto _report",
    "_methods _derivative",
    "_problems linear _stopping",
    "_core _sparsity",
    "_solution _status _display",
    "_native",
    "_backend",
]
DEPTHS = {part: depth for depth, line in enumerate(LAYERS) for part in line.split()}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("jaxhcp/**/*.py")
}


def imported_by(module):
    path, found = MODULES[module], set()
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            names = (f"{source}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else source for name in names}
    return found & MODULES.keys()


IMPORTS = {module: imported_by(module) for module in MODULES}


def part_of(module):
    return [*module.split("."), "__init__"][1]


def test_every_part_has_a_layer():
    assert set(map(part_of, MODULES)) == set(DEPTHS)


def test_no_module_imports_from_a_layer_above_it():
    assert "jaxhcp._auto.program" in IMPORTS["jaxhcp._solve"]
    upward = [
        f"{module} imports {other}"
        for module, others in IMPORTS.items()
        for other in others
        if DEPTHS[part_of(other)] < DEPTHS[part_of(module)]
    ]
    assert not upward


def circle_in(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_no_modules_import_each_other_in_a_circle():
    assert circle_in(IMPORTS) is None


def test_no_folders_import_each_other_in_a_circle():
    graph = {part: set() for part in DEPTHS}
    for module, others in IMPORTS.items():
        graph[part_of(module)] |= set(map(part_of, others)) - {part_of(module)}
    assert circle_in(graph) is None
