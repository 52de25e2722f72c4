"""The CIFAR-10 recipe over three seeds, beside the baselines at about equal training time."""

from argparse import Namespace
from collections.abc import Iterator, Sequence

from ..common.recipe import recipe
from ..common.timing import print_table

#: Epochs that take about as long as the default's. PGD's passes are cheaper, as they give the weights no gradient.
RUNS = {
    **{f"single_loop_{seed}": [f"seed={seed}"] for seed in range(3)},
    "n_fgsm": ["method=n_fgsm", "epochs=12"],
    "fgsm": ["method=fgsm", "epochs=12"],
    "free": ["method=free", "epochs=5"],
    "pgd": ["method=pgd", "epochs=3"],
}


def _rows(arguments: Namespace) -> Iterator[Sequence[object]]:
    for name, overrides in RUNS.items():
        row = recipe(arguments.out / f"cifar10_{name}", "data=cifar10", f"data.root='{arguments.cifar10}'", *overrides)
        accuracies = (f"{100 * row[f'{key}_accuracy']:.1f}" for key in ("clean", "pgd", "robust"))
        yield name, round(row["passes"]), round(row["train_seconds"]), *accuracies


def run(arguments: Namespace) -> None:
    print_table(["method", "passes", "seconds", "clean", "PGD-50", "ensemble"], _rows(arguments))
