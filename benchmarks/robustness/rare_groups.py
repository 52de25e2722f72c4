"""Rare classes on shuffled batches: GroupWeights beside fixed weights and the customary group DRO code."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import torch
from scipy import stats
from torch import Tensor, nn
from torch_minimax.recipes.data.tabular.libsvm import read_libsvm
from torch_minimax.recipes.data.tabular.text import read_lines

import torch_minimax as tm

from ..common.timing import print_table

FILES = {"pendigits": "pendigits", "letter": "letter.scale.gz", "dna": "dna.scale"}
RAREST, BATCH, SEEDS, STEPS = 1 / 50, 32, 5, (1000, 4000)
HIDDEN = (0, 64)
#: The customary code gets the best of these on the validation rows. Ours has its default.
CUSTOMARY_STEPS = (0.001, 0.01, 0.1)
Rows = tuple[Tensor, Tensor]
#: From the training labels, the function that gives a batch's objective and updates any weights.
Weighting = Callable[[Tensor], Callable[[Tensor, Tensor], Tensor]]


def plain(train: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda losses, labels: losses.mean()


def inverse_frequency(train: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    weights = len(train) / train.bincount() / len(train.unique())
    return lambda losses, labels: (weights[labels] * losses).mean()


def customary(train: Tensor, step: float) -> Callable[[Tensor, Tensor], Tensor]:
    """The update of Sagawa et al.'s code, in which an absent group's loss is 0."""
    logits = torch.zeros(len(train.unique()))

    def objective(losses: Tensor, labels: Tensor) -> Tensor:
        counts = labels.bincount(minlength=len(logits)).clamp(min=1)
        means = torch.zeros_like(logits).index_add(0, labels, losses) / counts
        return logits.add_(step * means.detach()).softmax(dim=0) @ means

    return objective


def ours(train: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    groups = tm.GroupWeights(len(train.unique()))

    def objective(losses: Tensor, labels: Tensor) -> Tensor:
        groups.step(lambda: groups(losses.detach(), labels).backward())
        return groups(losses, labels)

    return objective


def divided(path: Path, seed: int) -> tuple[Rows, Rows, Rows]:
    """Training rows whose classes shrink geometrically, in a random order of the classes; validation and test rows."""
    table, names = read_libsvm(path, read_lines(path))
    rows, labels = torch.tensor(table.toarray()).float(), torch.tensor([*map(float, names)]).unique(False, True)[1]
    rows = (rows - rows.mean(dim=0)) / rows.std(dim=0).clamp(min=1e-6)
    torch.manual_seed(seed)
    pool, validation, test = torch.randperm(len(rows)).tensor_split([len(rows) // 2, len(rows) * 3 // 4])
    classes = torch.randperm(int(labels.max()) + 1)
    shares = RAREST ** torch.linspace(0, 1, len(classes))
    own = [pool[labels[pool] == label] for label in classes]
    train = torch.cat([members[: round(share * len(members))] for members, share in zip(own, shares.tolist())])
    return (rows[train], labels[train]), (rows[validation], labels[validation]), (rows[test], labels[test])


def trained(weighting: Weighting, parts: tuple[Rows, Rows, Rows], hidden: int, seed: int) -> Tensor:
    """After each of STEPS, on the validation and the test rows: the worst and the mean of the classes' accuracies."""
    (rows, labels), *judged = parts
    torch.manual_seed(seed)
    front = [nn.Linear(rows.shape[1], hidden), nn.ReLU()] if hidden else []
    model = nn.Sequential(*front, nn.Linear(hidden or rows.shape[1], int(labels.max()) + 1))
    optimizer, objective = torch.optim.Adam(model.parameters(), 1e-3, fused=True), weighting(labels)
    order = torch.cat([torch.randperm(len(rows)) for _ in range(1 + STEPS[-1] * BATCH // len(rows))])
    found = []
    for step, batch in enumerate(order.split(BATCH)[: STEPS[-1]], 1):
        optimizer.zero_grad()
        objective(
            nn.functional.cross_entropy(model(rows[batch]), labels[batch], reduction="none"), labels[batch]
        ).backward()
        optimizer.step()
        if step in STEPS:
            shares = [y.bincount(model(x).argmax(dim=1) == y) / y.bincount() for x, y in judged]
            found.append([[100 * each.min(), 100 * each.mean()] for each in shares])
    return torch.tensor(found)


def run(arguments: Namespace) -> None:
    table = []
    for hidden, (name, file) in product(HIDDEN, FILES.items()):
        splits = [divided(arguments.libsvm / file, seed) for seed in range(SEEDS)]
        weightings: list[Weighting] = [plain, inverse_frequency, ours]
        weightings += [partial(customary, step=step) for step in CUSTOMARY_STEPS]
        found = torch.stack(
            [torch.stack([trained(w, each, hidden, seed) for seed, each in enumerate(splits)]) for w in weightings]
        )
        for at, steps in enumerate(STEPS):
            tuned = 3 + int(found[3:, :, at, 0, 0].mean(dim=1).argmax())
            worst, mean = found[[0, 1, tuned, 2], :, at, 1].unbind(dim=2)
            cells = [f"{w.mean():.1f} ({m.mean():.1f})" for w, m in zip(worst, mean)]
            table.append([name, hidden, steps, *cells, *(_with_interval(worst[3] - worst[rival]) for rival in (1, 2))])
    header = ["plain", "inverse frequency", "customary, tuned", "GroupWeights", "gain on fixed", "gain on customary"]
    print_table(["worst class (mean of classes)", "hidden units", "steps", *header], table)


def _with_interval(gains: Tensor) -> str:
    reach = stats.t.ppf(0.975, len(gains) - 1) * stats.sem(gains)
    return f"{gains.mean():+.1f} ± {reach:.1f}"
