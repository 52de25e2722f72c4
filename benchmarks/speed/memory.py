"""The command's peak memory on an image folder, and on one of ten times the size. It needs a Unix."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from ..common.timing import print_table

SIDE, SIZES = 64, (5_000, 50_000)
#: The network and the attacks are as small as can be, so that the data's share shows.
FIXED = ["data=folder", "model=small", "epochs=1", "baselines=[]", "scale=smoke", "train_size=null", "progress=false"]
VARIANTS = {
    "in memory, n_fgsm": ["method=n_fgsm"],
    "streamed, n_fgsm": ["method=n_fgsm", "data.memory_gb=0"],
    "streamed, single_loop with a float16 table": ["data.memory_gb=0", "single_loop.table_dtype=float16"],
}


def _write_folder(root: Path, size: int) -> None:
    random = np.random.default_rng(0)
    for number in range(size):
        (place := root / str(number % 10)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(random.integers(0, 256, (SIDE, SIDE, 3), np.uint8)).save(place / f"{number}.bmp")


def _peak_megabytes(*overrides: str) -> int:
    command = [sys.executable, "-m", "torch_minimax.recipes", *FIXED, "overwrite=true", *overrides]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        raise RuntimeError(f"failed: {' '.join(command)}")
    return round(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6)


def _rows(scratch: Path) -> Iterator[Sequence[object]]:
    for size in SIZES:
        _write_folder(scratch / str(size), size)
    for name, overrides in VARIANTS.items():
        small, large = (
            _peak_megabytes(f"data.root='{scratch / str(n)}'", f"out_dir='{scratch}/run'", *overrides) for n in SIZES
        )
        yield name, small, large, 1e6 * (large - small) / ((SIZES[1] - SIZES[0]) * 3 * SIDE**2)


def run(arguments: Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        print_table(
            ["images", *(f"MB at {size:,}" for size in SIZES), "bytes for each further value"], _rows(Path(scratch))
        )
