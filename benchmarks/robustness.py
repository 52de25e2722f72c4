"""Robust accuracy against training time on grey images, judged by APGD and Square."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

from torch_minimax.recipes.figures import Curves, Panel

from .recipe import recipe
from .timing import print_table

#: Each is a run of its own, with the schedules stretched to its length.
EPOCHS = {"single_loop": (2, 4, 6, 15), "pgd": (1, 3, 8), "fgsm": (7,), "natural": (4,)}


def run(arguments: Namespace) -> None:
    roots = {"mnist": arguments.mnist, "fashion_mnist": arguments.fashion_mnist}
    roots = {name: root for name, root in roots.items() if root is not None}
    if not roots:
        print("robustness: skipped, as neither --mnist nor --fashion-mnist was given")
        return
    figure, lines = Curves("Accuracy under APGD-100 and Square, on a sample of 1,000 test images", {}, columns=2), []
    for name, root in roots.items():
        best = 0.0
        for method, lengths in EPOCHS.items():
            for epochs in lengths:
                settings = [f"data={name}", f"data.root='{root}'", f"method={method}", f"epochs={epochs}"]
                row = recipe(arguments.out / f"{name}_{method}_{epochs}", *settings, "eval=apgd_square")
                for key in (name, f"{name}_detail"):
                    figure.add(key, method, [(row["train_seconds"], row["robust_accuracy"])])
                best = max(best, row["robust_accuracy"])
                accuracies = [f"{100 * row[key]:.1f}" for key in ("clean_accuracy", "robust_accuracy")]
                lines.append([name, method, round(row["passes"]), round(row["train_seconds"]), *accuracies])
        title = f"{name}, ε = {row['epsilon']:g}"
        figure.panels[name] = panel = Panel(
            "training seconds on one core", "robust accuracy", title, "log", markers=True
        )
        figure.panels[f"{name}_detail"] = replace(panel, title=f"{title}: detail", ylim=(best - 0.13, best + 0.01))
    figure.save(arguments.out, "robustness")
    print_table(["data", "method", "passes", "seconds", "clean", "APGD + Square"], lines)
