"""The search behind the `tuned` settings of finite_max and wgan_images. It sees held-out training images only."""

import itertools
import math
from argparse import Namespace
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..common.recipe import recipe
from ..common.timing import print_table

Grid = dict[str, list[Any]]


class Search(NamedTuple):
    """Every method has as many candidates, and the least ``score`` on MNIST wins. A dotted key is the experiment's."""

    overrides: list[str]
    score: str
    grids: dict[str, list[Grid]]


def finite_max(weights: str, score: str, steps: list[float]) -> Search:
    short = ["train_size=6400", "held_out=1000", "curve_points=1", "test_size=10", "eval_epsilons=[]", "eval_steps=1"]
    grids: dict[str, list[Grid]] = {
        "gda": [{"dual_lr": steps}],
        "mgda": [{"dual_lr": steps[::2], "dual_steps": [2, 5]}],
        "smoothed_agda": [{"dual_lr": steps[::2], "p": [0.2, 2.0]}],
        "egda": [{"dual_lr": steps[1::2], "tau": [0.5, 0.9]}],
    }
    return Search(["experiment=finite_max", f"weights={weights}", *short], score, grids)


def wgan_rates(best: tuple[float, float], *beyond: tuple[float, float]) -> list[Grid]:
    """Six common pairs of rates. Their ``best`` lies on an edge, so two more lie beyond it; it also tries momentum."""
    common: Grid = {"lr": [5e-4, 1e-3, 2e-3], "dual_lr": [1.5e-3, 4e-3]}
    first, *further = ({"lr": [lr], "dual_lr": [dual_lr]} for lr, dual_lr in (best, *beyond))
    return [common, *further, first | {"base.betas.0": [0.5]}]


SEARCHES = {
    "shared": finite_max("shared", "max_loss", [0.005, 0.015, 0.05, 0.15, 0.5, 1.5]),
    # A row's gradient is its losses over the batch size, and it steps once an epoch.
    "per_example": finite_max("per_example", "per_example_loss", [3, 10, 30, 100, 300, 1000]),
    "wgan": Search(
        ["experiment=wgan_images", "reference=held_out", "epochs=3", "judge_epochs=1", "base.betas.0=0.0"],
        "frechet_distance",
        {
            "adam": wgan_rates((2e-3, 4e-3), (4e-3, 4e-3), (2e-3, 1e-2)),
            "extra_adam": wgan_rates((2e-3, 1.5e-3), (4e-3, 1.5e-3), (2e-3, 6e-4)),
            "optimistic_adam": wgan_rates((1e-3, 1.5e-3), (1e-3, 6e-4), (2e-3, 6e-4)),
            # It is Adam at p = 0, so it takes Adam's rates and spends its candidates on its own two settings.
            "smoothed_adam": [{"p": [0.1, 1, 10], "beta": [0.01, 0.1, 0.8]}],
        },
    ),
}


def scores(arguments: Namespace, name: str, method: str) -> Iterator[tuple[float, str]]:
    search = SEARCHES[name]
    for grid in search.grids[method]:
        for values in itertools.product(*grid.values()):
            settings = {key: f"{key}={value}" for key, value in zip(grid, values)}
            own = [each if "." in key else f"++methods.{method}.{each}" for key, each in settings.items()]
            own += [f"method={method}", "seeds=1", "seed=100"]
            folder = arguments.out / "tuning" / "_".join([name, "mnist", method, *map(str, values)])
            row = recipe(folder, *search.overrides, "data=mnist", f"data.root='{arguments.mnist}'", *own)
            yield math.inf if row["diverged"] else row[search.score], " ".join(settings.values())


def run(arguments: Namespace) -> None:
    for name, search in SEARCHES.items():
        ranked = {method: sorted(scores(arguments, name, method)) for method in search.grids}
        rows = ([method, settings, f"{score:.4g}"] for method in ranked for score, settings in ranked[method])
        print_table([name, "settings, best first", search.score], rows)
