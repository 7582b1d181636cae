"""The rules of docs/architecture.md."""

import ast
import re
import sys
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import optlik_jax as ol
from optlik_jax._src.knapsack import table

SOURCE = Path(__file__).parent.parent / "optlik_jax" / "_src"
LAYERS = [
    "core",
    "staging",
    "arguments",
    "grouping",
    "solvers",
    "knapsack",
    "tables",
    "data metrics",
    "methods",
    "runtime",
    "inference",
    "trust tuning",
    "serving fitting",
    "storage",
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}
MODULES = [path for path in sorted(SOURCE.parent.rglob("*.py")) if path.stat().st_size]
PLATFORM_ATTRIBUTES = {
    "default_backend",
    "platform",
    "platform_dependent",
    "platforms",
    "register_lowering",
}
# NamedTuple's own methods.
NOT_PRIVATE = {"_replace", "_asdict", "_make", "_fields"}


def nodes(path, kind):
    return [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kind)]


def test_every_module_lies_in_a_layer():
    assert {p.relative_to(SOURCE).parts[0] for p in MODULES if SOURCE in p.parents} == set(HEIGHT)


def imported(path):
    """The modules that a file names: in statements, or in strings as `import_module` takes them."""
    names = [f"{node.module}.{a.name}" for node in nodes(path, ast.ImportFrom) for a in node.names]
    names += [alias.name for node in nodes(path, ast.Import) for alias in node.names]
    for call in nodes(path, ast.Call):
        if re.search(r"(import_module|__import__)$", ast.unparse(call.func)):
            names.append(getattr(call.args[0], "value", "optlik_jax.<computed>"))
    return [name for name in names if name.split(".")[0] in ("optlik_jax", "")]


def points_down(own, name):
    layer = name.removeprefix("optlik_jax._src.").split(".")[0]
    return layer == own or HEIGHT.get(layer, len(LAYERS)) < HEIGHT[own]


def test_imports_point_down():
    for path in (path for path in MODULES if SOURCE in path.parents):
        own = path.relative_to(SOURCE).parts[0]
        assert [name for name in imported(path) if not points_down(own, name)] == [], path.name


def test_an_import_by_a_string_is_seen(tmp_path):
    (path := tmp_path / "nodes.py").write_text('importlib.import_module("optlik_jax.sklearn")')
    assert [points_down("storage", name) for name in imported(path)] == [False]


@pytest.mark.parametrize("path", MODULES, ids=lambda path: path.stem)
def test_private_names_stay_in_their_module(path):
    defined = {node.name for node in nodes(path, ast.FunctionDef)}
    defined |= {node.attr for node in nodes(path, ast.Attribute) if isinstance(node.ctx, ast.Store)}
    used = {node.attr for node in nodes(path, ast.Attribute)} - defined - NOT_PRIVATE
    used |= {alias.name for node in nodes(path, ast.ImportFrom) for alias in node.names}
    assert not [name for name in used if re.match("_[^_]", name)]
    assert "jax._src" not in path.read_text().replace("optlik_jax._src", "")


def test_one_place_asks_for_the_platform():
    assert [path.name for path in MODULES if asks_for_the_platform(path)] == ["backend.py"]


def asks_for_the_platform(path):
    """Whether the code reads the platform, compares with its name, or lowers for one."""
    attributes = {node.attr for node in nodes(path, ast.Attribute)}
    compared = [part for test in nodes(path, ast.Compare) for part in ast.walk(test)]
    constants = {part.value for part in compared if isinstance(part, ast.Constant)}
    return bool(attributes & PLATFORM_ATTRIBUTES or constants & {"cpu", "gpu", "cuda", "tpu"})


@pytest.mark.parametrize(
    "line",
    [
        'wide = platform == "tpu"',
        'fast = name in ("gpu", "tpu")',
        "name = jax.default_backend()",
        "mlir.register_lowering(primitive, rule, name)",
    ],
)
def test_each_way_to_ask_for_the_platform_is_seen(line, tmp_path):
    (path := tmp_path / "primitive.py").write_text(line)
    assert asks_for_the_platform(path)


KNAPSACK = SOURCE / "knapsack"


def solver_of(name):
    """The solver to whose file or folder a module belongs, or None."""
    _, found, rest = name.partition("knapsack.solvers.")
    return rest.split(".")[0] if found else None


def test_a_solver_is_imported_by_itself_and_the_table_alone():
    importers = set()
    for path in MODULES:
        own = solver_of(".".join(path.with_suffix("").parts))
        if {solver_of(name) for name in imported(path)} - {None, own}:
            importers.add(path.name)
    assert importers == {"table.py", "config.py"}  # `show_config` says whether the kernel loads.


def test_the_table_lists_every_solver_and_nothing_else_names_one():
    names = {path.stem for path in (KNAPSACK / "solvers").iterdir() if path.name[0] != "_"}
    assert names == set(table.SOLVERS) == set(get_args(table.SolverName)) - {"auto"}
    naming = [p.name for p in MODULES if names & {node.value for node in nodes(p, ast.Constant)}]
    assert naming == ["table.py"]


@pytest.mark.usefixtures("nothing_compiled")
def test_a_plain_call_enters_no_code_for_tables_or_embeddings():
    clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([[0.0], [1.0]], [0, 1]))
    entered = set()
    sys.setprofile(lambda frame, *_: entered.add(Path(frame.f_code.co_filename)))
    try:
        clf.predict_proba(np.zeros((1, 1)))
    finally:
        sys.setprofile(None)
    assert KNAPSACK / "table.py" in entered
    assert {path.name for path in entered if path.parent == SOURCE / "metrics"} == {"base.py"}
    assert not [path for path in entered if path.parent == SOURCE / "tables"]
