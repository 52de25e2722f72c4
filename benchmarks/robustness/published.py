"""Robustness on MNIST and its cost, beside published models."""

from pathlib import Path

from matplotlib.figure import Figure
from torch_minimax.recipes.reporting.figures import colour

#: Percent left by AutoAttack, and passes per training image. docs/results/robustness.md has the sources.
PUBLISHED = {
    "Gowal et al., 2020 (the record)": (96.34, None),
    "CROWN-IBP": (93.96, 600),
    "TRADES": (92.81, 4200),
    "Madry et al., 2018": (88.50, 3400),
}
_OURS, _OTHERS = colour("single_loop"), "#b0b0b0"


def draw(percent: float, passes: float, path: Path) -> None:
    rows = {"torch_minimax": (percent, passes), **PUBLISHED}
    figure = Figure(figsize=(8.5, 2.7), layout="constrained")
    robustness, cost = figure.subplots(1, 2, sharey=True, gridspec_kw={"wspace": 0.1})
    colours = [_OURS, *[_OTHERS] * len(PUBLISHED)]
    percents, costs = zip(*rows.values())
    for axes, title, values, labels in (
        (robustness, "MNIST digits right under attack", percents, [f"{each:.1f}%" for each in percents]),
        (cost, "Passes per image to train", costs, [f"{each:,.0f}" if each else "unknown" for each in costs]),
    ):
        bars = axes.barh(list(rows), [each or 0 for each in values], color=colours)
        axes.bar_label(bars, labels, padding=4, fontsize=12)[0].set(color=_OURS, weight="bold")
        axes.set_title(title, loc="left", fontsize=13)
        axes.set(xticks=[], frame_on=False, xmargin=0.25)
        axes.tick_params(left=False, labelsize=12)
    robustness.invert_yaxis()
    robustness.get_yticklabels()[0].set(color=_OURS, weight="bold")
    figure.supxlabel("AutoAttack, ε = 0.3. Grey bars are published figures.", fontsize=9, color="#555555")
    figure.savefig(path, dpi=130)
