"""The cost of one optimizer step, beside stock optimizers, Cooper, and each rule written by hand."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torch_minimax as tm

from ..common.timing import paired_ratios, print_table, side_by_side
from .by_hand import LR, ByHand, Tensors

Players = tuple[Tensors, Tensors, Callable[[], Tensor]]
_CONSTANTS = tm.Constants(mu_x=1, mu_y=1, L_x=500, L_y=500, L_xy=1)
#: Each method and the name of its version by hand.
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


def summed() -> Players:
    """The same weights under an objective that costs still less, since its gradient is constant."""
    x, y, _ = large()
    return x, y, lambda: torch.stack([tensor.sum() for tensor in x + y]).sum()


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
    steps = getattr(ByHand(*players), name)(**options)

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


def _against_hand() -> Iterator[Sequence[object]]:
    for method, name in METHODS:
        row: list[object] = [method.func.__name__]
        for players, calls in ((large, 2), (tiny, 150)):
            contenders = [
                by_hand(name, players()),
                ours(method, players(), check_finite=False),
                ours(method, players()),
            ]
            hand, unchecked, checked = side_by_side(contenders, calls, 25)
            row += [unchecked / hand, checked / hand]
        yield row


def python_calls(step: Callable[[], object]) -> int:
    """The calls of the library's own functions in one step, which do not depend on the machine."""
    modules: list[str] = []
    step()
    sys.setprofile(lambda frame, event, _: modules.append(frame.f_globals["__name__"]) if event == "call" else None)
    try:
        step()
    finally:
        sys.setprofile(None)
    return sum(name.startswith("torch_minimax.") for name in modules)


def _against_stock() -> Iterator[Sequence[object]]:
    x, y, f = tiny()
    optimizers = torch.optim.SGD(x, LR), torch.optim.SGD(y, LR, maximize=True)

    def stock() -> None:
        for optimizer in optimizers:
            optimizer.zero_grad()
            f().backward()
            optimizer.step()

    alternating = partial(tm.AlternatingGDA, lr=LR)
    contenders = [stock, ours(alternating, tiny(), check_finite=False), ours(alternating, tiny())]
    seconds, ratios = paired_ratios(contenders, 100, seconds=20)
    yield "AlternatingGDA", f"{1e6 * seconds:.0f}", *ratios, python_calls(contenders[-1])


def _against_cooper() -> Iterator[Sequence[object]]:
    extra_adam = partial(tm.ExtraGradient, lr=LR, base=partial(torch.optim.Adam, fused=True))
    for objective, players in (("sum of the weights", summed), ("dot products", large)):
        contenders = [
            cooper(players()),
            by_hand("extra_adam", players()),
            by_hand("extra_adam", players(), check=True),
            ours(extra_adam, players(), check_finite=False),
            ours(extra_adam, players()),
        ]
        peer, *others = side_by_side(contenders, 3, 21)
        yield objective, *(peer / seconds for seconds in others)


def run(arguments: Namespace) -> None:
    print_table(["two scalars", "two stock SGDs, µs", "unchecked", "checked", "Python calls"], _against_stock())
    header = ["ExtraAdam's speed over Cooper's", "by hand", "by hand, checked", "ours", "ours, checked"]
    print_table(header, _against_cooper())
    header = ["time over that by hand", "large", "large, checked", "two scalars", "two scalars, checked"]
    print_table(header, _against_hand())
