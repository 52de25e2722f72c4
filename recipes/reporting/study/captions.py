"""The sentences that must stay with a table wherever it is pasted."""

from pathlib import PurePath

from .metrics import label
from .settings import as_text
from .table import Table, is_number


def title(table: Table) -> str:
    """Such as "Robust accuracy on mnist, by epsilon"."""
    what = label(table.leading[0], unit=False) if table.leading else "no result yet"
    name = table.shared.get("data.name")
    if name in ("folder", "npz", "idx"):  # These name a format, and the path names the data.
        name = PurePath(str(table.shared.get("data.path") or table.shared.get("data.root") or "")).name or name
    data = f" on {name}" if name else f" in {table.experiment}"
    return what[0].upper() + what[1:] + data + (f", by {' and '.join(table.shown)}" if table.shown else "")


def conditions(table: Table) -> str:
    """What the accuracies were measured under, and what each kind of interval means."""
    sentences, shared = [], table.shared
    if "robust_accuracy" in table.leading:
        counts = {sample.results.get("attacked_images") for row in table.rows for sample in row.samples}
        parts = [str(shared["eval.name"])] if "eval.name" in shared else []
        parts += [f"{shared['eval.attack.steps']} PGD steps"] if shared.get("eval.attack.steps") else []
        parts += [f"{key}={as_text(key, shared[key])}" for key in ("norm", "epsilon") if key in shared]
        if len(counts) == 1 and is_number(count := counts.pop()):
            parts += [f"on {count:,.0f} {shared.get('split', 'test')} images"]
        sentences += [f"Attack: {', '.join(parts)}."] * bool(parts)
    if any(name.endswith("_best") for name in table.methods):
        sentences += ["The best epoch is chosen on held-out training images."]
    kinds = {table.intervals(row) for row in table.rows}
    if "seeds" in kinds:
        sentences += ["Values are means, and ± is their 95% interval over seeds (Student's t)."]
    if "images" in kinds:
        sentences += ["Brackets hold one model's 95% interval over images (Wilson's)."]
    return " ".join(sentences)
