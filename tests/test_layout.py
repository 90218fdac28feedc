"""The shape of the source: which way imports run, and how long a function may grow."""

import ast
import graphlib
import importlib.util
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ["cache", "overlay", "gateway", "bootstrap", "sim", "cli"]
"""Each may import those before it."""
MAX_BODY_LINES = 70
"""Parameters do not count, because a command's are its list of flags."""


def sources():
    return [path for folder in FOLDERS for path in sorted((ROOT / folder).rglob("*.py"))]


def name_of(path):
    return ".".join(("parcelmesh", *path.relative_to(ROOT).with_suffix("").parts))


def names_imported(module, nodes):
    """In full, with every name that may be a module itself."""
    package = module.rpartition(".")[0]
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield base
            yield from (f"{base}.{each.name}" for each in node.names)


def that_run(nodes):
    """An import for annotations alone loads nothing, so it closes no cycle."""
    guards = [n for n in nodes if isinstance(n, ast.If) and ast.unparse(n.test) == "TYPE_CHECKING"]
    skipped = {node for guard in guards for node in guard.body}
    return [node for node in nodes if node not in skipped]


def rank(name):
    """The package's own names are made of the folders, so they come after them all."""
    folder = name.split(".")[1]
    return FOLDERS.index(folder) if folder in FOLDERS else len(FOLDERS)


@pytest.fixture(scope="module")
def outlines():
    """Each module's statements, at any depth: in functions and under TYPE_CHECKING too."""

    def within(node):
        for field in ("body", "orelse", "finalbody", "handlers", "cases"):
            for child in getattr(node, field, ()):
                yield child
                yield from within(child)

    return {name_of(path): list(within(ast.parse(path.read_bytes()))) for path in sources()}


def test_imports_run_one_way(outlines):
    upward = [
        (module, name)
        for module, nodes in outlines.items()
        for name in names_imported(module, nodes)
        if name.startswith("parcelmesh.") and rank(name) > rank(module)
    ]
    assert upward == []


def test_no_module_comes_to_import_itself(outlines):
    graph = {
        module: [name for name in names_imported(module, that_run(nodes)) if name in outlines]
        for module, nodes in outlines.items()
    }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


def test_functions_are_short(outlines):
    long = [
        f"{module}.{node.name}"
        for module, nodes in outlines.items()
        for node in nodes
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
        and node.end_lineno - node.body[0].lineno + 1 > MAX_BODY_LINES
    ]
    assert long == []


def test_each_folder_says_its_job_and_loads_nothing():
    for folder in {path.parent for path in sources()}:
        tree = ast.parse((folder / "__init__.py").read_bytes())
        assert ast.get_docstring(tree), folder
        assert len(tree.body) == 1, folder


def test_every_folder_of_source_is_installed():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    folders = {name_of(path).rpartition(".")[0] for path in sources()}
    assert set(settings["tool"]["setuptools"]["packages"]) == {"parcelmesh", *folders}
