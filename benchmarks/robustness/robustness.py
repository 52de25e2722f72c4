"""The recipes for MNIST and Fashion-MNIST over three seeds, beside the baselines, under standard AutoAttack."""

from argparse import Namespace
from typing import Any

from ..common.recipe import recipe
from ..common.timing import print_table
from . import headline

SEEDS = {f"single_loop_{seed}": [f"seed={seed}"] for seed in range(3)}
#: The baselines have the epochs that take about as long as the default's, and settings chosen on held-out images.
RUNS = {
    "mnist": {
        **SEEDS,
        "pgd": ["method=pgd", "epochs=5", "batch_size=100", "pgd.step=0.5"],
        "free": ["method=free", "epochs=7"],
        "n_fgsm": ["method=n_fgsm", "epochs=22"],
    },
    "fashion_mnist": {
        **SEEDS,
        "generic": ["preset=generic"],
        "pgd": ["method=pgd", "epochs=3", "batch_size=100"],
        "free": ["method=free", "epochs=4"],
        "n_fgsm": ["method=n_fgsm", "epochs=13", "train_radius=1.0"],
    },
}


def evaluated(arguments: Namespace, data: str, name: str) -> dict[str, Any]:
    source = [f"data={data}", f"data.root='{getattr(arguments, data)}'"]
    return recipe(arguments.out / f"{data}_{name}", *source, *RUNS[data][name], "eval=autoattack")


def run(arguments: Namespace) -> None:
    for data, runs in RUNS.items():
        if getattr(arguments, data) is None:
            print(f"{data}: skipped, as --{data.replace('_', '-')} was not given")
            continue
        rows = {}
        for name in runs:
            found = evaluated(arguments, data, name)
            percents = (100 * found[f"{key}_accuracy"] for key in ("clean", "pgd", "robust"))
            rows[name] = [found["passes"], found["train_seconds"], *percents]
        rows["mean of the seeds"] = mean = [sum(each) / len(each) for each in zip(*(rows[name] for name in SEEDS))]
        header = [data, "passes", "seconds", "clean", "PGD-50", "AutoAttack"]
        print_table(header, ([name, *row] for name, row in rows.items()))
        if data == "mnist":
            headline.draw(mean[-1], mean[0], arguments.out / "robustness.png")
