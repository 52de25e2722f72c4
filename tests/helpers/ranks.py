"""The process group of the tests that are marked ``two_ranks``."""

import os
from datetime import timedelta

import torch.distributed as dist

from .processes import HANG


def join(rank, folder):
    os.environ["LOCAL_RANK"] = str(rank)
    dist.init_process_group("gloo", (folder / "store").as_uri(), timedelta(seconds=HANG), 2, rank)
