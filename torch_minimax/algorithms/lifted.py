"""The lifted primal-dual method."""

import math

from typing_extensions import Unpack

from ..constants import Constants, Moduli
from ..errors import number, warn_of_unused
from ..pair import Options, Oracle, Pair
from ..players.groups import Params


class LiftedPrimalDual(Pair):
    r"""The optimal single-loop method for :math:`f(x) + \langle y, Ax \rangle - h(y)`.

    For x, and likewise for y:

    .. math::

        g = \nabla_x f(\underline x, y) - \mu_x \underline x

        x \gets P\left(\frac{x - \eta_x ((1 + \theta) g - \theta g_\text{previous})}{1 + \eta_x \mu_x}\right),
        \qquad \underline x \gets \frac{a \underline x + x}{a + 1}

    where :math:`a = \sqrt{L_x/\mu_x - 1}`, :math:`b = \sqrt{L_y/\mu_y - 1}`, :math:`c = L_{xy}/\sqrt{\mu_x \mu_y}`,
    :math:`\kappa = a + 2c + b`, :math:`\theta = \kappa/(\kappa + 1)` and :math:`1/\eta_x = \mu_x (a + 2c)`.
    Two closure calls a step. The coupling must be bilinear.
    Each group's ``lr`` starts at 1 and multiplies its step.

    If one player is merely convex, the steps decay instead, for a gap of O(1/k²) at (x̲, y̲). With μx = 0:

    .. math::

        \theta = \frac{k}{k + 1}, \qquad a = b = \frac k2

        \frac1{\eta_x} = \frac{2 L_x + 16 L_{xy}^2/\mu_y}{k + 1}, \qquad
        \frac1{\eta_y} = \frac{2 (L_y - \mu_y)}{k + 1} + \frac{k \mu_y}2

    Departures from the source: its "simplified" rule omits the division by ``1 + ημ`` and then misses
    the saddle, and its code has Lxy unsquared in the decaying step, which diverges when Lxy is large.

    Args:
        constants: all five. One of ``mu_x`` and ``mu_y`` may be zero, or both with ``smoothing``.
        smoothing: add ``smoothing/2·‖x − x₀‖²`` to the loss of each merely convex player and use the
            constant steps. The gap that this leaves is at most ``smoothing/2`` times the squared diameter.

    Reference: :cite:t:`thekumparampil2022`.
    """

    refuses = frozenset({"base", "entropy", "clipping"})
    dense = keeps_iterate = True
    oracle_calls = 2

    def __init__(
        self,
        primal: Params,
        dual: Params,
        constants: Constants | None = None,
        smoothing: float = 0.0,
        **options: Unpack[Options],
    ) -> None:
        given = Moduli.of(constants, self.name).require_convex(self.name, strongly=False)
        smoothing = number("smoothing", smoothing)
        warn_of_unused("when both players are strongly convex", smoothing=smoothing and all(given.mu))
        self.added = (0.0 if given.mu[0] else smoothing, 0.0 if given.mu[1] else smoothing)
        self.moduli = mu, L, coupling = given.regularized(self.added)
        if max(mu) == 0:
            raise ValueError(f"{self.name} needs mu_x > 0 or mu_y > 0 in constants, or smoothing > 0")
        if min(L) == 0 == coupling:
            raise ValueError(f"{self.name} needs L_xy > 0 in constants when L_x or L_y is 0")
        super().__init__(primal, dual, 1.0, **options)

    def _schedule(self) -> tuple[float, list[float], list[float]]:
        """θ, then each player's 1/η and its weight a."""
        mu, L, coupling = self.moduli
        if min(mu) > 0:
            lags = [math.sqrt(L[side] / mu[side] - 1) for side in (0, 1)]
            crossing = 2 * coupling / math.sqrt(mu[0] * mu[1])
            return 1 - 1 / (sum(lags) + crossing + 1), [m * (lag + crossing) for m, lag in zip(mu, lags)], lags
        k = self.steps
        inverse_steps = [
            2 * (smooth - m) / (k + 1) + k * m / 2 if m else (2 * smooth + 16 * coupling**2 / max(mu)) / (k + 1)
            for m, smooth in zip(mu, L)
        ]
        return k / (k + 1), inverse_steps, [k / 2, k / 2]

    def _step(self, oracle: Oracle) -> None:
        theta, inverse_steps, lags = self._schedule()
        gradients = []
        for player in self.players:
            player.save()
            player.params.copy_(player.buffer("lagging", wide=True))
            gradients.append(oracle.of(player))
            player.restore()
        for side, player in enumerate(self.players):
            mu, added, lagging = self.moduli.mu[side], self.added[side], player.buffer("lagging")
            # Signed like the player's gradient: `sign * mu * point` takes the strongly convex part out.
            lifted = gradients[side].plus(lagging, player.sign * (mu - added))
            if added:
                lifted.add_(player.buffer("origin"), player.sign * added)
            direction = player.buffer("lifted", zeros=True, wide=True).lerp_(lifted, 1 + theta if self.steps else 1)
            player.descend(direction.add_(player.params, -player.sign * mu), 1 / (inverse_steps[side] + mu))
            player.store("lifted", lifted)
            lagging.lerp_(player.params, 1 / (lags[side] + 1))
