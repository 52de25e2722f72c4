"""The recipes' one way to ``tm.evaluate``: on all ranks together, and with a checkpoint in the run's folder."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torch_minimax as tm
from torch_minimax.errors import DoubtWarning, EarlyDoubtWarning, StaleCheckpointError

from ..data.images import Split
from ..models.classifiers import device_of
from ..runtime.run import Run
from .accuracy import batch_size_for, rank_and_count


def checkpoint_names(name: str) -> list[str]:
    """One for each rank."""
    return [f"checkpoints/evaluation/{name}_rank_{rank}.pt" for rank in range(rank_and_count()[1])]


def judged(run: Run, name: str, model: nn.Module, images: Split, progress: bool, **options: Any) -> tm.Evaluation:
    """What a killed run has done under ``name`` is not done again, unless the model or the attacks have changed."""
    (rank, ranks), parts = rank_and_count(), []
    for each in checkpoint_names(name) if run.is_main else ():
        run.file(each)
    checkpoint = run.store.path / checkpoint_names(name)[rank]
    options = {"seed": run.seed} | options | {"progress": progress and run.is_main, "checkpoint": checkpoint}
    if len(rows := torch.arange(len(images.labels)).tensor_split(ranks)[rank]):
        loader: DataLoader[Any] = DataLoader(
            rows.tolist(),  # type: ignore[arg-type]
            size := batch_size_for(model, images),
            collate_fn=lambda chosen: images.take(torch.tensor(chosen)).to("cpu"),
        )
        if device_of(model).type != "cuda":  # There the race finds its own size, from the loader's.
            options.setdefault("batch_size", size)
        with warnings.catch_warnings():  # The report has the doubts, and for all ranks together.
            warnings.simplefilter("ignore", DoubtWarning)
            warnings.simplefilter("default", EarlyDoubtWarning)
            try:
                parts = [tm.evaluate(model, loader, **options)]
            except StaleCheckpointError:
                checkpoint.unlink()
                parts = [tm.evaluate(model, loader, **options)]
    if ranks > 1:
        gathered: list[Any] = [None] * ranks
        dist.all_gather_object(gathered, parts)
        parts = [part for each in gathered for part in each]
    return tm.Evaluation.joined(parts)


def accuracy_by_radius(
    radii: Sequence[float], known: float, robust: Tensor, withstands: Callable[[float, Tensor], Tensor]
) -> list[tuple[float, float]]:
    """From each example's verdict at the radius ``known``, and a function that attacks some rows at another.

    A point that fools the model lies in every larger ball too, so that example is not attacked again and the curve
    cannot rise. Nor is one that withstood ``known`` attacked at a smaller radius.
    """
    standing, points = torch.ones_like(robust), []
    for radius in sorted(radii):
        if radius >= known:
            standing &= robust
        rows = (standing & ~robust if radius < known else standing).nonzero().flatten()
        if len(rows) and radius != known:
            standing[rows] = withstands(radius, rows)
        points.append((radius, standing.double().mean().item()))
    return points
