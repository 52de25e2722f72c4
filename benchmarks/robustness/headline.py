"""The README's figure: mean and worst-class robust accuracy against training time."""

import statistics
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch_minimax.recipes.reporting.figures import colour

NAMES = {"single_loop": "ours (kept perturbations)", "pgd": "PGD-10", "free": "free training", "n_fgsm": "N-FGSM"}
PANELS = {"robust_accuracy": "All classes", "worst_class_accuracy": "The worst class"}
CONDITIONS = (
    "Fashion-MNIST at ε = 0.1, under APGD and targeted APGD on 1,000 test images. One network and one optimizer.\n"
    "Each point is a finished run. Our two longer ones are means of three seeds, with their range; the rest have one."
)


def draw(found: dict[tuple[str, int], list[dict[str, Any]]], path: Path) -> None:
    """``found`` has each seed's results, by method and epochs."""
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    for axes, (key, title) in zip(figure.subplots(1, 2), PANELS.items()):
        for name in dict.fromkeys(name for name, _ in found):
            method, lengths = name.removesuffix("_weighted"), [runs for (own, _), runs in found.items() if own == name]
            seconds = [statistics.mean(run["train_seconds"] for run in runs) for runs in lengths]
            percents = [[100 * run[key] for run in runs] for runs in lengths]
            label = NAMES[method] + " + class weights" * (name != method)
            style = "o-" if name == method else "s--"
            axes.plot(seconds, [*map(statistics.mean, percents)], style, color=colour(method), label=label)
            axes.vlines(seconds, [*map(min, percents)], [*map(max, percents)], color=colour(method))
        axes.set(xlabel="training seconds on one CPU core", ylabel="robust accuracy, %", xlim=(0, None))
        axes.set_title(title, loc="left")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.supxlabel(CONDITIONS, fontsize=8.5, color="#555555")
    figure.savefig(path, dpi=130)
