"""A Sphinx extension that lists every error and warning, as the source words it."""

import ast
import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
MARK = "% every message"
#: Where messages come from, and the page that explains them. The first match counts.
SUBJECTS = {
    "torch_minimax/(pair/frameworks|lightning)": ("Lightning, Fabric and Accelerate", "frameworks"),
    "torch_minimax/(huggingface|robust/training/embeddings)": ("Text models", "text-models"),
    "torch_minimax/(pair/ready_made|players/team|robust/training/(group|adversarial))": (
        "Adversaries",
        "several-adversaries",
    ),
    "torch_minimax/robust/training/": ("Robust training", "robust-training"),
    "torch_minimax/robust/": ("Attacks and evaluation", "evaluation"),
    "torch_minimax/(pair/|stock/(external|init))": ("Steps and closures", "training-loops"),
    "torch_minimax/(players|stock|constraints)/": ("Players, constraints and checkpoints", "optimizer"),
    "torch_minimax/(solve|diagnostics|problems)": ("Solving", "solving"),
    "torch_minimax/(?!moved|__init__)": ("Methods and their arguments", "algorithms"),
    "recipes/data/": ("The command's data", "data"),
    "recipes/(models|experiments/evaluate)/": ("The command's models", "checkpoints"),
    "recipes/": ("The command", "command"),
}


def messages_in(path: Path) -> list[tuple[str, str]]:
    """Each one's kind and text, with an ellipsis for what varies."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    constants = {ast.unparse(node.targets[0]): node.value for node in tree.body if isinstance(node, ast.Assign)}

    def text(node: ast.expr) -> str:
        if isinstance(node, ast.JoinedStr):
            return "".join(map(text, node.values))
        if isinstance(node, ast.BinOp):
            return text(node.left) + text(node.right)
        if isinstance(node, ast.Name) and node.id in constants:
            return text(constants[node.id])
        return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else "…"

    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Raise) and isinstance(node.exc, ast.Call) and node.exc.args:
            found.append(("error", text(node.exc.args[0])))
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "warn":
            found.append(("warning", text(node.args[0])))
    return [(kind, " ".join(re.sub("…+", "…", words).split())) for kind, words in found if re.search("[a-z]", words)]


def listing() -> str:
    rows: dict[tuple[str, str], set[str]] = {subject: set() for subject in SUBJECTS.values()}
    for path in [*ROOT.glob("torch_minimax/**/*.py"), *ROOT.glob("recipes/**/*.py")]:
        subjects = [each for start, each in SUBJECTS.items() if re.match(start, path.relative_to(ROOT).as_posix())]
        for kind, words in messages_in(path) if subjects else ():
            rows[subjects[0]].add("- " + "**Warning:** " * (kind == "warning") + re.sub(r"([^\w\s…])", _escaped, words))
    return "\n\n".join(
        f"## {title}\n\nSee [](../guides/{page}.md).\n\n" + "\n".join(sorted(lines))
        for (title, page), lines in rows.items()
    )


def _escaped(match: re.Match[str]) -> str:
    return "\\" * match[0].isascii() + match[0]


def _fill_in(app: Any, name: str, source: list[str]) -> None:
    if MARK in source[0]:
        source[0] = source[0].replace(MARK, listing())


def setup(app: Any) -> None:
    app.connect("source-read", _fill_in)
