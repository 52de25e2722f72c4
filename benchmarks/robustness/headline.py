"""The figure of robust accuracy against training time."""

from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from torch_minimax.recipes.reporting.figures import colour

OURS = "single_loop"
NAMES = {OURS: "kept perturbations", "fgsm": "FGSM", "n_fgsm": "N-FGSM", "free": "free training", "pgd": "PGD-3"}
TITLES = {
    "fashion_sample": "4,500 images of Fashion-MNIST, ε = 0.1",
    "mnist": "MNIST, ε = 0.3",
    "fashion_mnist": "Fashion-MNIST, ε = 0.1",
    "cifar10": "CIFAR-10, ε = 8/255",
}


class Point(NamedTuple):
    passes: int
    seconds: float
    clean: float
    robust: float

    def __str__(self) -> str:
        return f"{self.robust:.1f} ({self.clean:.1f}), {self.seconds:.0f} s"


def draw(curves: dict[str, dict[str, list[Point]]], path: Path) -> None:
    """``curves`` has each method's finished runs, by data set."""
    figure = Figure(figsize=(2.5 + 3.5 * len(curves), 4), layout="constrained")
    for axes, (data, methods) in zip(figure.subplots(1, len(curves), squeeze=False)[0], curves.items()):
        for (method, curve), marker in zip(methods.items(), "osD^v"):
            seconds, robust = zip(*((point.seconds, point.robust) for point in curve))
            axes.plot(
                seconds, robust, marker=marker, color=colour(method), label=NAMES[method], lw=1 + (method == OURS)
            )
        axes.set(xlabel="training seconds on one CPU core", ylabel="robust accuracy under the race, %", xlim=(0, None))
        axes.set_title(TITLES[data], loc="left", fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=130)
