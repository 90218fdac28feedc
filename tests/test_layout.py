import ast
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = ["cache", "overlay", "gateway", "bootstrap", "sim", "cli"]
"""Each may import those before it."""


def sources():
    return [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]


def test_imports_run_one_way():
    upward = []
    for path in sources():
        parts = path.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                targets = [node.module] if node.module else [each.name for each in node.names]
                later = FOLDERS[FOLDERS.index(parts[0]) + 1 :]
                upward += [(path, name) for name in targets if name.partition(".")[0] in later]
    assert upward == []


def test_every_folder_of_source_is_installed():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    folders = {".".join(("parcelmesh", *path.relative_to(ROOT).parts[:-1])) for path in sources()}
    assert set(settings["tool"]["setuptools"]["packages"]) == {"parcelmesh", *folders}
