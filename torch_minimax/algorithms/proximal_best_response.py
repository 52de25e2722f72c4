"""Proximal best response: two levels of accelerated proximal points around alternating best response."""

import math
from collections.abc import Callable

from typing_extensions import Unpack

from ..constants import Constants, Moduli
from ..errors import number, positive, warn_of_unused
from ..flat import FlatGame, NestedPair, Point, Regularized, Steps, balanced
from ..flat.inner import Iterates, run_until
from ..flat.pair import State
from ..pair import Options
from ..players.groups import Params
from .best_response import sweep


class ProximalBestResponse(NestedPair):
    r"""Near-optimal for any smooth, strongly convex, strongly concave game, with or without constraints.

    Proximal terms :math:`\beta_1 \|x - \hat x\|^2` and :math:`\beta_2 \|y - \hat y\|^2`, with
    :math:`\beta = \max(\mu, L_{xy})`, make the coupling weak enough
    for alternating best response; each is removed by accelerating its centre. One step moves x̂ once.
    The scaling reduction is applied first.

    Args:
        constants: all five.
        mode: ``"theory"`` has the paper's constants (Algorithms 2 and 3, or 7 and 8 with constraints) and
            costs hundreds of times more. ``"practical"`` keeps the three loops, but uses the subproblems'
            true constants, starts each from the last displacement and stops it on a measured residual.
        accuracy, diameter, dual_diameter: for a player with ``mu = 0``, the duality gap to aim for and the
            diameter of that player's set. The game is then regularised around its start as in Lemmas 4
            and 5, and the iterates approach a point within that gap, not the saddle itself.

    Reference: :cite:t:`wang2020`; :cite:t:`scaling`.
    """

    def __init__(
        self,
        primal: Params,
        dual: Params,
        constants: Constants | None = None,
        mode: str = "practical",
        accuracy: float | None = None,
        diameter: float | None = None,
        dual_diameter: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(primal, dual, constants, mode, **options)
        added = [0.0, 0.0]
        for side, (name, size) in enumerate((("diameter", diameter), ("dual_diameter", dual_diameter))):
            if self.moduli.mu[side] == 0:
                if accuracy is None or size is None:
                    raise ValueError(f"with mu_{'xy'[side]} = 0, {self.name} needs accuracy and {name}")
                share = positive("accuracy", accuracy) / self.moduli.mu.count(0)
                added[side] = share / number(name, size, above=True) ** 2
        self.added = (added[0], added[1])
        unused = {"diameter": diameter and not added[0], "dual_diameter": dual_diameter and not added[1]}
        warn_of_unused("on a player that is strongly convex", accuracy=accuracy and not any(added), **unused)

    def _require(self, moduli: Moduli) -> None:
        moduli.require_convex(self.name, strongly=False)

    def _advance(self, game: FlatGame, state: State) -> None:
        if any(self.added):
            state.put("origin", state.point("origin", game.read()))
            game = Regularized(game, self.added, state.point("origin", game.read()))
        game = balanced(game)
        beta = (max(game.moduli.mu[0], game.moduli.coupling), max(game.moduli.mu[1], game.moduli.coupling))
        (_practical_step if self.practical else _theory_step)(game, beta, state)


def _proximal_game(game: FlatGame, side: int, beta: float, start: Point, state: State) -> Regularized:
    center = start.with_side(side, state.get("center", start[side]))
    return Regularized(game, (0.0, 2 * beta) if side else (2 * beta, 0.0), center)


def _move_center(inner: Regularized, side: int, start: Point, point: Point, state: State) -> None:
    """Algorithm 5's extrapolation."""
    kappa = inner.weights[side] / 2 / inner.game.moduli.mu[side]
    theta, tau = (2 * math.sqrt(kappa) - 1) / (2 * math.sqrt(kappa) + 1), 1 / (2 * math.sqrt(kappa) + 4 * kappa)
    state["center"] = point[side] + theta * (point[side] - start[side]) + tau * (point[side] - inner.center[side])


def _practical_step(game: FlatGame, beta: Steps, state: State) -> None:
    def sweeps(inner: FlatGame, point: Point) -> Iterates:
        while True:
            point = sweep(inner, point, inner.moduli, practical=True)
            yield point, inner.residual(point)

    def dual_steps(inner: FlatGame, point: Point) -> Iterates:
        dual_state = State()
        while True:
            point = _inexact_step(inner, 1, beta[1], point, dual_state, sweeps, 50)
            yield point, inner.residual(point)

    limit = 50 * math.sqrt(beta[1] / game.moduli.mu[1])
    game.write(_inexact_step(game, 0, beta[0], game.read(), state, dual_steps, limit))


def _inexact_step(
    game: FlatGame,
    side: int,
    beta: float,
    start: Point,
    state: State,
    solver: Callable[[FlatGame, Point], Iterates],
    limit: float,
) -> Point:
    """One accelerated proximal step, solved until its error is small beside its length."""
    inner = _proximal_game(game, side, beta, start, state)
    mu, center = inner.moduli.mu, inner.center
    guess = center + state.point("displacement", center - center) if "center" in state else start

    def done(point: Point, residual: Point) -> bool:
        return residual.norm((1 / mu[0], 1 / mu[1])) <= 0.5 * (point - center).norm(mu)

    point, _ = run_until(inner, solver(inner, guess), done, limit)
    state.put("displacement", point - center)
    _move_center(inner, side, start, point, state)
    if ((point[side] - center[side]) * (point[side] - start[side])).sum() < 0:
        state["center"] = point[side]
    return point


def _theory_step(game: FlatGame, beta: Steps, state: State) -> None:
    (mu_x, mu_y), L = game.moduli.mu, max(*game.moduli.L, game.moduli.coupling)
    if game.constrained:
        M1, M2 = 120 * L**3.5 / (mu_x**2 * mu_y**1.5), 200 * L**3 / (mu_x * mu_y**2)
    else:
        M1, M2 = 80 * L**3 / (mu_x * mu_y) ** 1.5, 96 * L**2.5 / (mu_x * mu_y**1.5)
    assumed = Moduli((2 * beta[0], 2 * beta[1]), (3 * L, 3 * L), game.moduli.coupling)
    sweeps = 1 + math.ceil(math.log2(4 * M2 * math.sqrt(1.5 * L / beta[0] + 1.5 * L / beta[1])))

    def polished(of: FlatGame, point: Point, step: float) -> Point:
        """With constraints, only a projected step turns a small distance into a small gap (Lemma 3)."""
        return of.step(point, of.field(point), (step, step)) if of.constrained else point

    start = state.point("iterate", game.read())
    outer = _proximal_game(game, 0, beta[0], start, state)

    def dual_steps(point: Point, dual_state: State) -> Iterates:
        while True:
            inner, before = _proximal_game(outer, 1, beta[1], point, dual_state), point
            for _ in range(sweeps):
                point = sweep(inner, point, assumed, practical=False)
            point = polished(inner, point, 1 / (6 * L))
            _move_center(inner, 1, before, point, dual_state)
            yield point, outer.residual(point)

    kappa = beta[1] / mu_y
    limit = 8 * math.sqrt(kappa) * math.log(400 * kappa**2 * L**2 * M1 / (mu_x * math.sqrt(mu_x * mu_y)))
    target = 0.0 if game.constrained else min(mu_x, mu_y) / (9 * L * M1) * outer.field(start).norm()
    point, _ = run_until(outer, dual_steps(start, State()), lambda _, residual: residual.norm() <= target, limit)
    point = polished(outer, point, 1 / (6 * L))
    _move_center(outer, 0, start, point, state)
    if game.constrained:
        state.put("iterate", point)
    game.write(polished(game, point, 1 / (2 * L)))
