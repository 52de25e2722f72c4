"""Imports run one way, and the library loads only torch."""

import ast
import re
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

from helpers.processes import run_program

ROOT = Path(__file__).parents[1]
LAYERS = [
    "errors constants moved",
    "tensors",
    "constraints stock",
    "players",
    "pair",
    "flat",
    "algorithms",
    "robust",
    "problems",
    "diagnostics",
    "solve lightning huggingface",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


def imports():
    """What each module of the library imports at run time."""
    found = {}
    for path in set((ROOT / "torch_minimax").rglob("*.py")) - {ROOT / "torch_minimax/__init__.py"}:
        parts = path.relative_to(ROOT).with_suffix("").parts
        body = [node for node in ast.parse(path.read_text(encoding="utf-8")).body if not isinstance(node, ast.If)]
        names = found[".".join(parts).removesuffix(".__init__")] = set()
        for node in (inner for outer in body for inner in ast.walk(outer)):
            if isinstance(node, ast.ImportFrom):
                modules = [node.module] if node.module else [alias.name for alias in node.names]
                names.update(resolve_name("." * node.level + module, ".".join(parts[:-1])) for module in modules)
            elif isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
    return found


def test_imports_run_one_way():
    graph = imports()
    TopologicalSorter(graph).prepare()  # raises on a cycle
    for module, names in graph.items():
        for name in names:
            if name.startswith("torch_minimax."):
                assert LEVEL[name.split(".")[1]] <= LEVEL[module.split(".")[1]], (module, name)
            assert not name.startswith("lightning") or module == "torch_minimax.lightning"


def test_import_loads_only_torch():
    script = """
import sys, torch
before = set(sys.modules)
import torch_minimax
print(*{name.split(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)
"""
    assert run_program(sys.executable, "-c", script).split() == ["torch_minimax"]


def test_no_test_module_imports_another():
    sources = {path.name: path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("*.py")}
    assert [name for name, source in sources.items() if re.search(r"(?m)^ *(from|import) test_", source)] == []


def test_recipes_use_public_names_only():
    for path in (ROOT / "recipes").rglob("*.py"):
        found = set(re.findall(r"(?m)^ *(?:from|import) (torch_minimax[\w.]*)", path.read_text(encoding="utf-8")))
        assert {name.partition(".")[2] for name in found} <= {
            "",
            "errors",
            "lightning",
            "problems",
            "robust",
            "recipes.cli",
        }, path
