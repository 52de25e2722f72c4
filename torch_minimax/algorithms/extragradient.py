"""Methods that take their gradient at a look-ahead point."""

from typing_extensions import Unpack

from ..errors import number
from ..pair import Dual, Extrapolating, Options, Oracle, Pair
from ..players.groups import Params
from ..tensors.vector import Gradient


class ExtraGradient(Extrapolating):
    r"""Look ahead, then step with the gradient found there.

    .. math:: w = P(z - \eta F(z)), \qquad z \gets P(z - \eta F(w))

    Two closure calls a step; converges on monotone games for :math:`\eta < 1/L`. Over Adam the moments advance
    on both half-steps (ExtraAdam). With an entropic simplex it is Nemirovski's mirror prox.
    The arguments are those of :class:`Pair`.

    >>> import torch, torch_minimax as tm
    >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    >>> game = tm.ExtraGradient([x], [y], lr=0.5)
    >>> for _ in range(200):
    ...     value = game.step(lambda: x @ y)
    >>> abs(x.item()) + abs(y.item()) < 1e-6
    True

    Reference: :cite:t:`korpelevich1976`; :cite:t:`gidel2019`.
    """

    lookahead, takes_players, oracle_calls = 1.0, True, 2

    def _look_ahead(self, gradients: list[Gradient]) -> None:
        for player, gradient in zip(self.players, gradients):
            player.save()
            player.descend(gradient, self.lookahead)

    def _update(self, gradients: list[Gradient]) -> None:
        for player, gradient in zip(self.players, gradients):
            player.restore()
            player.descend(gradient)


class ExtraGradientPlus(ExtraGradient):
    """EG+: extragradient whose look-ahead is ``lookahead`` times as long as its update.

    With ``lookahead·lr = 1/L`` it converges on some non-monotone games (weak Minty ones) where
    extragradient does not. That guarantee is for unconstrained games.

    Reference: :cite:t:`diakonikolas2021`.
    """

    def __init__(
        self,
        primal: Params,
        dual: Dual,
        lr: float,
        dual_lr: float | None = None,
        lookahead: float = 2.0,
        **options: Unpack[Options],
    ) -> None:
        self.lookahead = number("lookahead", lookahead, 1)
        super().__init__(primal, dual, lr, dual_lr, **options)


class ReflectedGDA(Pair):
    r"""Projected reflected gradient.

    .. math:: z_{t+1} = P(z_t - \eta F(2 z_t - z_{t-1}))

    One closure call a step, at a point that may lie outside the constraints. Converges on monotone games
    for :math:`\eta < (\sqrt2 - 1)/L`. The arguments are those of :class:`Pair`.

    Reference: :cite:t:`malitsky2015`.
    """

    refuses, keeps_iterate, oracle_calls = frozenset({"entropy"}), True, 1

    def _step(self, oracle: Oracle) -> None:
        for player in self.players:
            player.save()
            player.params.lerp_(player.buffer("previous"), -1.0)
        for player, gradient in zip(self.players, oracle.both()):
            player.restore()
            player.descend(gradient)
            player.keep_start_as("previous")
