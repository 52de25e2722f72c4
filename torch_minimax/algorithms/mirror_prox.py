"""Mirror prox for strongly convex, strongly concave games."""

import math

from typing_extensions import Unpack

from ..constants import Constants, Moduli
from ..pair import Extrapolating, Options
from ..players.groups import Params
from ..tensors.vector import Gradient


class MirrorProx(Extrapolating):
    r"""Extragradient in the norm that the players' strong convexity defines.

    With :math:`\lambda = L_x/\mu_x + L_{xy}/\sqrt{\mu_x \mu_y} + L_y/\mu_y` and μ taken per player:

    .. math::

        w = P\left(z - \frac{F(z)}{\lambda\mu}\right), \qquad
        z \gets P\left(\frac{\lambda z + w - F(w)/\mu}{\lambda + 1}\right)

    Two closure calls a step; the squared distance in that norm shrinks by :math:`\lambda/(\lambda + 1)`. Each group's
    ``lr`` starts at 1 and multiplies the gradient steps.

    Args:
        constants: all five, with ``mu_x`` and ``mu_y`` positive.

    Reference: :cite:t:`cohen2021`.
    """

    refuses = frozenset({"base", "entropy", "clipping"})
    dense, oracle_calls = True, 2

    def __init__(
        self, primal: Params, dual: Params, constants: Constants | None = None, **options: Unpack[Options]
    ) -> None:
        self.mu, L, coupling = Moduli.of(constants, self.name).require_convex(
            self.name, strongly=True, otherwise="; ExtraGradient covers merely convex games"
        )
        self.condition = L[0] / self.mu[0] + coupling / math.sqrt(self.mu[0] * self.mu[1]) + L[1] / self.mu[1]
        super().__init__(primal, dual, 1.0, **options)

    def _look_ahead(self, gradients: list[Gradient]) -> None:
        for player, mu, gradient in zip(self.players, self.mu, gradients):
            player.save()
            player.descend(gradient, 1 / (self.condition * mu))

    def _update(self, gradients: list[Gradient]) -> None:
        for player, mu, gradient in zip(self.players, self.mu, gradients):
            player.params.lerp_(player.save(), self.condition / (self.condition + 1))
            player.descend(gradient, 1 / ((self.condition + 1) * mu))
