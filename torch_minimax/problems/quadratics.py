"""Quadratic games, solved by linear algebra."""

import dataclasses
import math

import torch
from torch import Tensor

from ..constants import Constants, Moduli
from ..constraints import Box
from ..errors import count, number, positive
from ..tensors.transfer import constant_like
from .problem import Problem


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(*shape, generator=generator, dtype=torch.float64)


def from_matrices(name: str, P: Tensor, A: Tensor, Q: Tensor, p: Tensor, q: Tensor, x0: Tensor, y0: Tensor) -> Problem:
    """The game ``xᵀPx/2 + yᵀAx − yᵀQy/2 + pᵀx + qᵀy``, which must have exactly one saddle."""
    hessian, linear = torch.cat([torch.cat([P, A.T], dim=1), torch.cat([A, -Q], dim=1)]), torch.cat([p, q])
    saddle = torch.linalg.solve(hessian, -linear)
    convex, concave = (torch.linalg.eigvalsh(matrix).clamp(min=0) for matrix in (P, Q))
    mu_x, mu_y = (float(values[0] * (values[0] > 1e-13 * values[-1])) for values in (convex, concave))

    def f(x: Tensor, y: Tensor) -> Tensor:
        z = torch.cat([x, y])
        return z @ torch.addmv(constant_like(linear, z), constant_like(hessian, z), z, alpha=0.5)

    def gap(x: Tensor, y: Tensor) -> float:
        grad = hessian @ torch.cat([x, y]).detach().to(hessian) + linear
        gx, gy = grad[: len(p)], grad[len(p) :]
        return float(gx @ torch.linalg.solve(P, gx) + gy @ torch.linalg.solve(Q, gy)) / 2

    coupling = float(torch.linalg.matrix_norm(A, 2))
    constants = Constants(mu_x=mu_x, mu_y=mu_y, L_x=float(convex[-1]), L_y=float(concave[-1]), L_xy=coupling)
    solution = (saddle[: len(p)], saddle[len(p) :])
    return Problem(name, f, x0, y0, solution, constants, gap=gap if min(mu_x, mu_y) > 0 else None)


def quadratic(
    constants: Constants,
    size: int = 20,
    dual_size: int | None = None,
    *,
    seed: int = 0,
    box: float | None = None,
    geometric: bool = False,
) -> Problem:
    """A random quadratic with exactly these constants.

    Eigenvalues and singular values are evenly spread. The coupling leaves each strongly convex player's
    flattest direction alone, as in a worst case: a generic coupling would lend it curvature.

    Args:
        size, dual_size: the players' dimensions, at least 2.
        box: keep both players in ``[−box, box]``, with about a third of the bounds active at the solution.
            The solution is chosen first and the linear terms follow from its optimality conditions.
        geometric: spread the spectra evenly in the logarithm, which is much harder for Krylov methods.
    """
    mu, L, coupling = Moduli.of(constants, "quadratic").require_convex("quadratic", strongly=False)
    sizes = count("size", size, 2), count("dual_size", size if dual_size is None else dual_size, 2)
    generator = torch.Generator().manual_seed(seed)
    bases = [torch.linalg.qr(normal(generator, n, n)).Q for n in sizes]

    def spectrum(low: float, high: float, n: int) -> Tensor:
        if geometric and low > 0:
            return torch.logspace(math.log10(low), math.log10(high), n, dtype=torch.float64)
        return torch.linspace(low, high, n, dtype=torch.float64)

    P, Q = ((V * spectrum(m, top, len(V))) @ V.T for V, m, top in zip(bases, mu, L))
    coupled = [V[:, 1:] if min(mu) > 0 else V for V in bases]
    rank = min(V.shape[1] for V in coupled)
    right, left = (V @ torch.linalg.qr(normal(generator, V.shape[1], rank)).Q for V in coupled)
    A = (left * spectrum(coupling / rank, coupling, rank)) @ right.T
    x, y, x0, y0 = (normal(generator, n) for n in sizes * 2)
    excess = [torch.zeros_like(x), torch.zeros_like(y)]
    if box is not None:
        box = positive("box", box)
        excess = [z - z.clamp(-1, 1) for z in (x, y)]
        x, y, x0, y0 = (box * z.clamp(-1, 1) for z in (x, y, x0, y0))
    p, q = -(P @ x + A.T @ y) - excess[0], Q @ y - A @ x + excess[1]
    name = f"{'geometric ' * geometric}quadratic({mu[0]:g}, {L[0]:g}, {mu[1]:g}, {L[1]:g}, {coupling:g})"
    problem = dataclasses.replace(from_matrices(name, P, A, Q, p, q, x0, y0), constants=Constants(**vars(constants)))
    if box is None:
        return problem
    bounds = Box(-box, box)
    return dataclasses.replace(
        problem, name=f"boxed {name}", solution=(x, y), constraint=bounds, dual_constraint=bounds, gap=None
    )


def bilinear(size: int = 20, condition: float = 10.0, *, seed: int = 0) -> Problem:
    """``yᵀAx`` plus linear terms, with A's singular values spread geometrically from ``1/condition`` to 1."""
    generator = torch.Generator().manual_seed(seed)
    left, right = (torch.linalg.qr(normal(generator, size, size)).Q for _ in range(2))
    A = (left * torch.logspace(-math.log10(condition), 0, size, dtype=left.dtype)) @ right.T
    x, y, x0, y0 = (normal(generator, size) for _ in range(4))
    zero = torch.zeros_like(A)
    return from_matrices(f"bilinear({size}, {condition:g})", zero, A, zero, -A.T @ y, -A @ x, x0, y0)


def robust_least_squares(
    rows: int = 50, columns: int = 10, penalty: float = 2.0, condition: float = 10.0, *, seed: int = 0
) -> Problem:
    """``‖Ax − y‖²/2 − penalty·‖y − b‖²/2``: least squares whose targets an adversary moves at a price.

    ``penalty`` must exceed 1, and ``condition`` is that of A. After :cite:t:`elghaoui1997`.
    """
    number("penalty", penalty, 1, above=True)
    generator = torch.Generator().manual_seed(seed)
    left, right = (torch.linalg.qr(normal(generator, n, columns)).Q for n in (rows, columns))
    A = (left * torch.logspace(-math.log10(condition), 0, columns, dtype=left.dtype)) @ right.T
    b = A @ normal(generator, columns) + 0.1 * normal(generator, rows)
    Q, x0 = (penalty - 1) * torch.eye(rows, dtype=A.dtype), normal(generator, columns)
    name = f"robust least squares({penalty:g}, {condition:g})"
    return from_matrices(name, A.T @ A, -A, Q, torch.zeros_like(x0), penalty * b, x0, b)


def policy_evaluation(
    states: int = 50, features: int = 10, discount: float = 0.9, ridge: float = 0.01, *, seed: int = 0
) -> Problem:
    """The mean squared projected Bellman error of a random Markov chain, as a game :cite:p:`du2017`.

    ``ridge·‖x‖²/2 + yᵀ(b − Ax) − yᵀCy/2``, where x weights the features of the value function.
    """
    generator = torch.Generator().manual_seed(seed)
    transitions = (2 * normal(generator, states, states)).softmax(dim=1)
    visits = torch.linalg.matrix_power(transitions, 256)[0]
    phi, rewards = normal(generator, states, features), normal(generator, states)
    weighted = phi.T * visits
    A, C = weighted @ (phi - discount * transitions @ phi), weighted @ phi
    x0, y0 = normal(generator, features), normal(generator, features)
    P, name = ridge * torch.eye(features, dtype=A.dtype), f"policy evaluation({discount:g}, {ridge:g})"
    return from_matrices(name, P, -A, (C + C.T) / 2, torch.zeros_like(x0), weighted @ rewards, x0, y0)


def rescaled(problem: Problem, scale: float) -> Problem:
    """An unconstrained problem with y in units ``scale`` times as large, so its curvature grows by ``scale²``."""
    if problem.dual_constraint is not None or problem.constants is None:
        raise ValueError("rescaled needs a problem with constants and no dual constraint")
    mu, L, coupling = Moduli.of(problem.constants, "rescaled")
    return Problem(
        f"{problem.name}, y scaled by {scale:g}",
        lambda x, y: problem.f(x, y * scale),
        problem.x0,
        problem.y0 / scale,
        (problem.solution[0], problem.solution[1] / scale),
        Constants(mu_x=mu[0], L_x=L[0], mu_y=mu[1] * scale**2, L_y=L[1] * scale**2, L_xy=coupling * scale),
        problem.constraint,
    )
