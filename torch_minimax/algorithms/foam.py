"""FOAM: the first optimal algorithm for minimax optimization."""

import math

from ..flat import FlatGame, NestedPair, Point, Regularized, Swapped, balanced
from ..flat.game import inverse
from ..flat.inner import anchored, optimistic, run_until
from ..flat.pair import State


class FOAM(NestedPair):
    r"""An accelerated proximal point method for smooth, strongly convex, strongly concave games.

    It needs :math:`O(L/\sqrt{\mu_x \mu_y} \cdot \log 1/\varepsilon)` closure calls for any coupling,
    with proximal terms. One step is
    one outer iteration, whose subproblem is solved until the paper's test (31) holds. The parameters
    hold the feasible pair (x_f, y_f). The players are swapped when :math:`\mu_x < \mu_y`.

    Args:
        constants: all five, with ``mu_x`` and ``mu_y`` positive.
        mode: ``"theory"`` is Algorithm 4 with Theorem 3's parameters. ``"practical"`` keeps the outer
            scheme and its test, balances the players' smoothness, and solves each subproblem by
            optimistic steps at its true Lipschitz constant, from the last subproblem's displacement.

    Reference: :cite:t:`kovalev2022`.
    """

    def _advance(self, game: FlatGame, state: State) -> None:
        if self.practical:
            game = balanced(game)
        if game.moduli.mu[0] < game.moduli.mu[1]:
            game = Swapped(game)
        (mu_x, mu_y), L = game.moduli.mu, game.moduli.lipschitz
        theta = 8 / mu_x
        alpha = min(1.0, math.sqrt(theta * mu_y))
        eta_y = min(1 / (2 * mu_y), theta / (2 * alpha))

        # The paper's z is stored as −z/μx, which puts it in the units of x.
        start = game.read()
        slow, fast = state.point("slow", start), Point(state.get("fast_x", start.x), start.y)
        center = fast.plus(slow - fast, (alpha, alpha))
        inner = Regularized(game, (-mu_x / 2, 1 / theta), center)
        if self.practical:
            guess = center + state.point("displacement", center - center)
            iterates = optimistic(inner, guess, (0.5 / inner.moduli.lipschitz,) * 2)
        else:
            iterates = anchored(inner, center, (theta / (2 * math.sqrt(5) * (1 + 8 * L / mu_x)),) * 2)
        gamma = (theta, theta)
        point, residual = run_until(
            inner,
            iterates,
            lambda point, residual: residual.norm(gamma) <= (point - center).norm(inverse(gamma)),
            limit=48 * math.sqrt(2) * (1 + theta * L),  # Lemma 4
        )

        fast_x = (point.x + center.x) / 2 - residual.x / mu_x
        pull_y = residual.y - (point.y - center.y) / theta
        slow_x = slow.x + (fast_x - slow.x) / 2 + (point.x - fast_x) / 2
        slow_y = slow.y + eta_y * (mu_y * (point.y - slow.y) - pull_y)
        state.put("slow", Point(slow_x, slow_y))
        state["fast_x"] = fast_x
        if self.practical:
            state.put("displacement", point - center)
        game.write(point)
