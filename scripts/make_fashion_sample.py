"""Make the Fashion-MNIST sample that ships in the package: the first images of each class.

apt-get install dataset-fashion-mnist
python scripts/make_fashion_sample.py /usr/share/datasets/fashion-mnist
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from torch_minimax.recipes.data.idx import read_idx_folder

PER_CLASS = {"train": 500, "test": 100}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds Fashion-MNIST's four IDX files")
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "recipes/data/fashion_sample.npz")
    arguments = parser.parse_args()
    arrays: dict[str, Any] = {}
    for split, (images, labels) in read_idx_folder(arguments.folder).items():
        chosen = np.sort(np.concatenate([np.flatnonzero(labels == c)[: PER_CLASS[split]] for c in range(10)]))
        arrays |= {f"x_{split}": images[chosen], f"y_{split}": labels[chosen]}
    np.savez_compressed(arguments.output, **arrays)


if __name__ == "__main__":
    main()
