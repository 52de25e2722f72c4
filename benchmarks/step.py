"""The cost of one optimizer step, beside Cooper and beside each rule written by hand."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torch_minimax as tm

from .floors import LR, Floors, Tensors
from .timing import print_table, side_by_side

Players = tuple[Tensors, Tensors, Callable[[], Tensor]]
_CONSTANTS = tm.Constants(mu_x=1, mu_y=1, L_x=500, L_y=500, L_xy=1)
#: Each method and the name of its floor.
METHODS: list[tuple[partial[Any], str]] = [
    (partial(tm.GDA, lr=LR), "gda"),
    (partial(tm.AlternatingGDA, lr=LR), "alternating"),
    (partial(tm.SmoothedAGDA, lr=LR), "smoothed"),
    (partial(tm.EGDA, lr=LR), "egda"),
    (partial(tm.ExtraGradient, lr=LR), "extragradient"),
    (partial(tm.OptimisticGDA, lr=LR), "optimistic"),
    (partial(tm.ReflectedGDA, lr=LR), "reflected"),
    (partial(tm.DualExtrapolation, lr=LR), "dual_extrapolation"),
    (partial(tm.ExtraAnchoredGradient, lr=LR), "anchored"),
    (partial(tm.FastExtraGradient, lr=LR), "anchored"),
    (partial(tm.MirrorProx, constants=_CONSTANTS), "mirror_prox"),
    (partial(tm.PrimalDualHybridGradient, constants=_CONSTANTS), "pdhg"),
    (partial(tm.LiftedPrimalDual, constants=_CONSTANTS), "lifted"),
    (partial(tm.CoinBetting), "coin_betting"),
]


def large(tensors: int = 160, size: int = 31_250) -> Players:
    """Five million weights, and about the cheapest objective whose gradients are dense and change."""
    x, y = ([torch.randn(size, requires_grad=True) for _ in range(tensors // 2)] for _ in range(2))
    return x, y, lambda: torch.stack([a @ b for a, b in zip(x, y)]).sum()


def tiny() -> Players:
    """The softplus game on two scalars."""
    x, y, softplus = (
        torch.ones((), requires_grad=True),
        torch.ones((), requires_grad=True),
        torch.nn.functional.softplus,
    )
    return [x], [y], lambda: softplus(x) + 3 * x * y - softplus(y)


def ours(method: Callable[..., tm.Pair], players: Players, **options: Any) -> Callable[[], object]:
    return partial(method(*players[:2], **options).step, players[2])


def by_hand(name: str, players: Players, **options: Any) -> Callable[[], object]:
    steps = getattr(Floors(*players), name)(**options)

    def step() -> None:
        with torch.no_grad():
            next(steps)

    return step


def cooper(players: Players) -> Callable[[], object]:
    from cooper.optim import ExtraAdam

    x, y, f = players
    optimizers = ExtraAdam(x, lr=LR), ExtraAdam(y, lr=LR, maximize=True)

    def step() -> None:
        for half in ("extrapolation", "step"):
            for optimizer in optimizers:
                optimizer.zero_grad()
            f().backward()
            for optimizer in optimizers:
                getattr(optimizer, half)()

    return step


def _against_floors() -> Iterator[Sequence[object]]:
    for method, floor in METHODS:
        row: list[object] = [method.func.__name__]
        for players, calls in ((large, 3), (tiny, 300)):
            contenders = [
                by_hand(floor, players()),
                ours(method, players(), check_finite=False),
                ours(method, players()),
            ]
            hand, unchecked, checked = side_by_side(contenders, calls)
            row += [unchecked / hand, checked / hand]
        yield row


def run(arguments: Namespace) -> None:
    extra_adam = partial(tm.ExtraGradient, lr=LR, base=partial(torch.optim.Adam, fused=True))
    contenders = {
        "Cooper": cooper(large()),
        "by hand": by_hand("extra_adam", large()),
        "by hand, checked": by_hand("extra_adam", large(), check=True),
        "ours, unchecked": ours(extra_adam, large(), check_finite=False),
        "ours": ours(extra_adam, large()),
    }
    times = side_by_side(list(contenders.values()), 3, 15)
    print_table(
        ["ExtraAdam", "ms", "speed over Cooper's"], [(n, 1e3 * t, times[0] / t) for n, t in zip(contenders, times)]
    )
    del contenders
    print_table(
        ["time over the floor", "large", "large, checked", "two scalars", "two scalars, checked"], _against_floors()
    )
