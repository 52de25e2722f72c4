"""The primal-dual hybrid gradient method."""

import math

from typing_extensions import Unpack

from ..constants import Constants, Moduli
from ..pair import Options, Oracle, Pair
from ..players.groups import Params


class PrimalDualHybridGradient(Pair):
    r"""Chambolle and Pock's method for games with a bilinear coupling :math:`\langle y, Ax \rangle`.

    .. math::

        x \gets \mathrm{prox}(x - \eta_x \nabla_x f(x, y + \theta (y - y_\text{previous})))

        y \gets \mathrm{prox}(y + \eta_y \nabla_y f(x, y))

    Two closure calls a step. Give each player's simple term as its ``constraint``, for instance
    ``tm.SquaredL2(mu_x)``. A smooth term may stay in the closure, where it takes a gradient step.
    With :math:`r = \sqrt{\mu_x/\mu_y}`, or 1 if either is zero, :math:`1/\eta_x = L_x + L_{xy} r` and
    :math:`1/\eta_y = L_y + L_{xy}/r`.
    Each group's ``lr`` starts at 1 and multiplies its step.

    Args:
        constants: ``L_xy = ‖A‖``. If the closure has a term in x alone, ``L_x`` and ``mu_x`` describe it.
            If not, leave out ``L_x``, and ``mu_x`` is the strong convexity of the proximal term. Likewise y.

    Reference: :cite:t:`chambolle2011,chambolle2016`.
    """

    refuses = frozenset({"base", "entropy", "clipping"})
    dense, keeps_iterate, oracle_calls = True, "dual", 2

    def __init__(
        self, primal: Params, dual: Params, constants: Constants | None = None, **options: Unpack[Options]
    ) -> None:
        moduli = Moduli.of(constants, self.name, mu_x=0.0, mu_y=0.0, L_x=0.0, L_y=0.0)
        mu, L, coupling = moduli.require_convex(self.name, strongly=False)
        ratio = math.sqrt(mu[0] / mu[1]) if min(mu) > 0 else 1.0
        inverse_steps = (L[0] + coupling * ratio, L[1] + coupling / ratio)
        if min(inverse_steps) == 0:
            raise ValueError(f"{self.name} needs L_xy > 0, or both L_x and L_y > 0, in constants")
        self.step_sizes = [1 / inverse for inverse in inverse_steps]
        # A step contracts by 1 − ημ when μ is in the closure, and by 1/(1 + ημ) when it is in the prox.
        self.theta = max(1 - m * s if smooth else 1 / (1 + m * s) for m, s, smooth in zip(mu, self.step_sizes, L))
        super().__init__(primal, dual, 1.0, **options)

    def _step(self, oracle: Oracle) -> None:
        primal, dual = self.players
        dual.save()
        dual.params.lerp_(dual.buffer("previous"), -self.theta)
        primal.descend(oracle.primal(), self.step_sizes[0])
        dual.restore()
        dual.descend(oracle.dual(), self.step_sizes[1])
        dual.keep_start_as("previous")
