"""Time and memory at ten times the size."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch.profiler import ProfilerActivity, profile

import torch_minimax as tm

from ..common.timing import print_table, side_by_side
from .step import large, ours

Work = Callable[[], object]


def _extra_adam(tensors: int) -> Work:
    return ours(partial(tm.ExtraGradient, lr=1e-3, base=partial(torch.optim.Adam, fused=True)), large(tensors))


def _epoch(examples: int) -> Work:
    model, images = torch.nn.Linear(784, 10), torch.rand(examples, 784)
    game = tm.AdversarialGDA(model.parameters(), tm.PerturbationPlayer(examples, (784,), 0.1), lr=1e-3)

    def epoch() -> None:
        for rows in torch.randperm(examples).split(100):
            game.step(
                partial(lambda inputs: model(inputs).logsumexp(dim=1).mean(), game.dual.visit(rows, images[rows]))
            )

    return epoch


def _simplex(size: int) -> Work:
    return partial(tm.Simplex().project, torch.randn(size))


def peak_bytes(make: Callable[[], Work]) -> int:
    """The most that torch's allocator holds while the work is set up and done twice."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        work = make()
        work()
        work()
    events = [event for event in profiler.profiler.kineto_results.events() if event.name() == "[memory]"]  # type: ignore[union-attr]
    return int(torch.tensor([event.nbytes() for event in sorted(events, key=lambda e: e.start_ns())]).cumsum(0).max())


def _rows() -> Iterator[Sequence[object]]:
    for label, make, size in (
        ("ExtraAdam step, from 5 million weights", _extra_adam, 160),
        ("an epoch with kept perturbations, from 5,000 examples", _epoch, 5000),
        ("simplex projection, from 100,000 entries", _simplex, 100_000),
    ):
        small, big = side_by_side([make(size), make(10 * size)], 1, 5)
        yield label, big / small, peak_bytes(partial(make, 10 * size)) / peak_bytes(partial(make, size))


def run(arguments: Namespace) -> None:
    print_table(["at ten times the size", "time", "peak memory"], _rows())
