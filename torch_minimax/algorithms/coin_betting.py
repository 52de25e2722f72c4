"""Coin betting for both players."""

from functools import partial
from types import EllipsisType
from typing import Any

from typing_extensions import Unpack

from ..errors import warn_of_unused
from ..pair import Options
from ..players import CoinBettingPlayer
from ..players.groups import Params
from .gda import GDA


class CoinBetting(GDA):
    r"""CB-Min-Max: no step size, for convex-concave games that need not be smooth.

    One closure call a step; :class:`~torch_minimax.players.CoinBettingPlayer` has the rule.
    The guarantee, a gap of about
    :math:`\|z_0 - z^*\|/\sqrt T`, is for the average, which is always kept: read it with ``game.averaged()``.

    Warning:
        Do not rely on it for the multipliers of a constrained problem on minibatches, where it often ends infeasible.
        Use :class:`AlternatingGDA` there, and try ``dual_lr`` by decades.

    Departures from the paper: the wealth is won on ``x̃ − x₀``, where the printed ``x̃`` is right only from
    the origin; the sums include the newest round; and the dual's projection term has its sign mended.

    Args:
        grad_bound: a bound on the norm of the gradient, or on its largest entry for a player on a
            :class:`Simplex`. A larger one is clipped, with one warning. None uses the largest seen
            since the last restart.
        restart: the length of the first stage, after which betting starts again from the average.
        restart_growth: each stage's length over that of the one before.
        dual_grad_bound: the dual's bound, or None; defaults to ``grad_bound``.

    Reference: :cite:t:`liu2022`, Algorithms 1 to 5.
    """

    refuses = frozenset({"base", "penalty", "scheduler", "sharding"})

    def __init__(
        self,
        primal: Params,
        dual: Params,
        grad_bound: float | None = None,
        restart: int | None = None,
        restart_growth: float = 2.0,
        dual_grad_bound: float | EllipsisType | None = ...,
        **options: Unpack[Options],
    ) -> None:
        warn_of_unused("in coin betting, which has no step size", dual_lr="dual_lr" in options)
        rule = partial(_player, restart=restart, restart_growth=restart_growth)
        self.primal_rule = partial(rule, grad_bound=grad_bound)
        self.dual_rule = partial(rule, grad_bound=grad_bound if dual_grad_bound is ... else dual_grad_bound)
        super().__init__(primal, dual, 1.0, **options)


def _player(params: Params, lr: float, **options: Any) -> CoinBettingPlayer:
    return CoinBettingPlayer(params, **options)
