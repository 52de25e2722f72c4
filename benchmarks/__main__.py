"""Run the benchmarks. Every ratio is measured side by side in one process, on one thread."""

import argparse
import pkgutil
from pathlib import Path

import torch
from torch_minimax.recipes.runtime.allocator import reuse_freed_memory

#: Where each benchmark is, and the data that it cannot do without.
NAMES = {
    **{name: (f"speed.{name}:run", None) for name in ("conversions", "step", "scaling", "loop", "attack", "memory")},
    **{name: (f"solvers.{name}:run", None) for name in ("calls", "auto", "outside")},
    "whole_test_sets": ("robustness.recipes:run", None),
    "curves": ("robustness.curves:run", None),
    "converted_robustness": ("robustness.conversion:run", "cifar10"),
    "adversaries_cost": ("robustness.adversaries:cost", None),
    "race": ("robustness.race:run", "outside_models"),
    "rare_groups": ("robustness.rare_groups:run", "libsvm"),
    "threshold": ("robustness.threshold:run", "mnist"),
    "tuning": ("reproductions.tuning:run", "mnist"),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"any of {', '.join(NAMES)}; the default is all")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"), help="for figures and training runs")
    parser.add_argument("--mnist", type=Path, help="the data.root of MNIST")
    parser.add_argument("--fashion-mnist", type=Path, help="the data.root of Fashion-MNIST")
    parser.add_argument("--cifar10", type=Path, help="the data.root of CIFAR-10")
    parser.add_argument("--libsvm", type=Path, help="the folder of dna, pendigits, letter and madelon")
    parser.add_argument("--outside-models", type=Path, help="a folder of classifiers as .npz files, for race")
    parser.add_argument("--netlib", type=Path, help="a folder of linear programs as .npz files, for outside")
    parser.add_argument("--half", choices=("tuning", "held_out"), default="held_out", help="of auto's suite")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"unknown benchmark {unknown.pop()!r}; choose from {', '.join(NAMES)}")
    torch.set_num_threads(1)
    reuse_freed_memory()
    for name in arguments.names or NAMES:
        print(f"\n## {name}", flush=True)
        place, data = NAMES[name]
        if data and getattr(arguments, data) is None:
            print(f"skipped, as --{data.replace('_', '-')} was not given")
        else:
            pkgutil.resolve_name(f"benchmarks.{place}")(arguments)


if __name__ == "__main__":
    main()
