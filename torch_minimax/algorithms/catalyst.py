"""Catalyst acceleration of a simple game solver."""

import math

from typing_extensions import Unpack

from ..constants import Constants, Moduli
from ..errors import choice
from ..flat import FlatGame, NestedPair, Point, Regularized, Swapped, balanced
from ..flat.inner import Iterates, alternating, extragradient, optimistic, run_until
from ..flat.pair import State
from ..pair import Options
from ..players.groups import Params


class Catalyst(NestedPair):
    r"""Accelerated proximal steps on the less concave player, each solved inexactly by a simple method.

    With :math:`\tau = \mu_x - \mu_y` (the players are swapped if that is negative), a step solves
    :math:`f - \tau \|y - c\|^2/2`, with

    .. math::

        c = \alpha v + (1 - \alpha) y, \qquad v \gets y_\text{old} + (y - y_\text{old})/\alpha

        \alpha \gets (\sqrt{\alpha^4 + 4\alpha^2} - \alpha^2)/2

    or with the constant momentum :math:`(1 - \sqrt q)/(1 + \sqrt q)`, :math:`q = \mu_y/\mu_x`, when that is positive.
    If x is nonconvex, or neither player is strongly convex, a step is instead one proximal step on
    :math:`f + L \|x - x_t\|^2`, solved as above; over alternating GDA it is solved directly, which is Catalyst-AGDA.

    Args:
        constants: all five. ``mu_y`` may be zero, and ``mu_x`` zero or negative.
        inner: ``"extragradient"``, ``"optimistic"`` or ``"alternating"``.
        mode: ``"theory"`` takes the inner step sizes of the convergence proofs and shrinks the inner
            tolerance on a schedule fixed in advance. ``"practical"`` balances the players, takes longer
            steps, starts from the last displacement, stops when the residual is small beside that
            displacement, and drops the momentum when it points the wrong way.

    Reference: :cite:t:`yang2020`; :cite:t:`yang2022`.
    """

    def __init__(
        self,
        primal: Params,
        dual: Params,
        constants: Constants | None = None,
        mode: str = "practical",
        inner: str = "extragradient",
        **options: Unpack[Options],
    ) -> None:
        self.inner = choice("inner", inner, ("extragradient", "optimistic", "alternating"))
        super().__init__(primal, dual, constants, mode, **options)

    def _require(self, moduli: Moduli) -> None:
        if moduli.mu[1] < 0:
            raise ValueError(f"{self.name} needs mu_y >= 0 in constants, got {moduli.mu[1]:g}")
        if moduli.lipschitz == 0:
            raise ValueError(f"{self.name} needs one of L_x, L_y and L_xy to be positive in constants")

    def _advance(self, game: FlatGame, state: State) -> None:
        if self.practical:
            game = balanced(game)
        mu_x, mu_y = game.moduli.mu
        if mu_x < 0 or mu_x == mu_y == 0:
            game.write(self._proximal_step(game, game.read()))
            return
        if mu_x < mu_y:
            game = Swapped(game)
        game.write(self._accelerated_step(game, game.read(), state))

    def _proximal_step(self, game: FlatGame, start: Point) -> Point:
        L = game.moduli.lipschitz
        inner = Regularized(game, (2 * L, 0.0), start)
        mu_y, first = inner.moduli.mu[1], inner.residual(start).norm()
        target = first * (0.25 if self.practical else 0.01)
        if self.inner == "alternating" and mu_y > 0:
            return run_until(inner, self._iterates(inner, start), lambda _, r: r.norm() <= target, 50 * L / mu_y)[0]

        def iterates(point: Point, state: State) -> Iterates:
            while True:
                point = self._accelerated_step(inner, point, state)
                yield point, inner.residual(point)

        limit = 50 * math.sqrt(L / mu_y) if mu_y else 1000
        return run_until(inner, iterates(start, State()), lambda _, r: r.norm() <= target, limit)[0]

    def _accelerated_step(self, game: FlatGame, start: Point, state: State) -> Point:
        mu_x, mu_y = game.moduli.mu
        tau, root_q, alpha = max(mu_x - mu_y, 0.0), math.sqrt(mu_y / mu_x), state.get("alpha", 1.0)
        center = Point(start.x, state.get("center", start.y))
        inner = Regularized(game, (0.0, tau), center)
        if self.practical:
            guess = center + state.point("displacement", center - center)
        else:
            guess = start
            first = state["tolerance"] if "tolerance" in state else game.residual(start).norm()
            state["tolerance"] = first * (math.sqrt(1 - 0.9 * root_q) if mu_y else 1 - 0.75 * alpha)

        def done(point: Point, residual: Point) -> bool:
            if self.practical:
                return residual.norm() <= 0.5 * mu_x * (point - center).norm()
            return residual.norm() <= state["tolerance"] * mu_x / game.moduli.lipschitz

        condition = inner.moduli.lipschitz / mu_x
        limit = 100 * condition ** (2 if self.inner == "alternating" else 1)
        point, _ = run_until(inner, self._iterates(inner, guess), done, limit)

        state["alpha"] = (math.sqrt(alpha**4 + 4 * alpha**2) - alpha**2) / 2
        momentum = (1 - root_q) / (1 + root_q) if mu_y else state["alpha"] * (1 - alpha) / alpha
        if self.practical:
            state.put("displacement", point - center)
            if ((point.y - center.y) * (point.y - start.y)).sum() < 0:
                momentum, state["alpha"] = 0.0, 1.0
        state["center"] = point.y + momentum * (point.y - start.y)
        return point

    def _iterates(self, game: FlatGame, start: Point) -> Iterates:
        (mu, L, coupling), lipschitz = game.moduli, game.moduli.lipschitz
        if self.inner == "alternating":
            # Alternation is stable up to 1/L; the proofs slow x down to the smoothness of max over y.
            slow = 1 / (L[0] + coupling**2 / mu[1])
            steps = (1 / (L[0] + coupling), 1 / (L[1] + coupling)) if self.practical else (slow / 2, 1 / lipschitz)
            return alternating(game, start, steps)
        solver, longest = (extragradient, 0.7) if self.inner == "extragradient" else (optimistic, 0.5)
        return solver(game, start, ((longest if self.practical else 0.25) / lipschitz,) * 2)
