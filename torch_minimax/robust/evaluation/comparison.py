"""Two evaluations of the same examples, compared example by example."""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch

from ...errors import UnsupportedError
from .report import Evaluation, same_examples


class Comparison(NamedTuple):
    """What :func:`~torch_minimax.compare` found."""

    #: The first robust accuracy minus the second.
    difference: float
    #: Its 95% interval over the choice of examples, by Tango's score method :cite:p:`tango1998`.
    interval: tuple[float, float]
    #: Of McNemar's exact test, two-sided.
    p_value: float
    #: The examples that are robust in one evaluation alone.
    only_first: int
    only_second: int

    def __str__(self) -> str:
        low, high = (100 * each for each in self.interval)
        return (
            f"{100 * self.difference:+.2f} points (95% interval {low:+.2f} to {high:+.2f}; p = {self.p_value:.2g}). "
            f"{self.only_first} examples are robust only in the first, and {self.only_second} only in the second"
        )


def compare(first: Evaluation, second: Evaluation) -> Comparison:
    """The difference in robust accuracy between two models, or two sets of attacks, on the same examples and threat.

    Pairing the examples makes this much sharper than two intervals are. It says nothing of other training seeds.

    >>> import torch, torch_minimax as tm
    >>> labels = torch.zeros(100)
    >>> first, second = (tm.Evaluation(("race",), labels, 1 + (torch.arange(100) < n)) for n in (58, 50))
    >>> print(f"{tm.compare(first, second).p_value:.4f}")
    0.0078
    """
    if first.chances is not None or second.chances is not None:
        raise UnsupportedError("compare needs a verdict on each example, and a random model has only chances")
    if first.threat != second.threat:
        raise ValueError(f"compare needs one threat, but these are for {first.threat} and for {second.threat}")
    if not (torch.equal(first.labels, second.labels) and same_examples(first.signatures, second.signatures)):
        raise ValueError("compare needs the same examples in the same order: use one loader, and do not shuffle it")
    wins, losses = int((first.robust & ~second.robust).sum()), int((second.robust & ~first.robust).sum())
    interval = -_upper_end(losses, wins, first.count), _upper_end(wins, losses, first.count)
    return Comparison((wins - losses) / first.count, interval, _mcnemar(wins, losses), wins, losses)


def _mcnemar(wins: int, losses: int) -> float:
    trials, ways, total = wins + losses, 1, 0
    for k in range(min(wins, losses) + 1):
        total, ways = total + ways, ways * (trials - k) // (k + 1)
    return min(1.0, 2 * total / 2**trials)


def _upper_end(wins: int, losses: int, count: int) -> float:
    """By bisection: the largest difference that the score test does not reject."""
    low, high, z = (wins - losses) / count, 1.0, NormalDist().inv_cdf(0.975)
    for _ in range(60):
        tried = (low + high) / 2
        # The likeliest chance of a loss, given that difference, is the root of a quadratic.
        linear = (2 * count - wins + losses) * tried - wins - losses
        loss = (math.sqrt(max(0, linear**2 + 8 * count * losses * tried * (1 - tried))) - linear) / (4 * count)
        spread = math.sqrt(max(0, count * (2 * loss + tried * (1 - tried))))
        low, high = (tried, high) if count * tried - (wins - losses) <= z * spread else (low, tried)
    return low
