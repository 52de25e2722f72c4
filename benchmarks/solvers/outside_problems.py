"""Problems from other fields, each with that field's own measure of error and its own solver."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torch_minimax as tm

TARGET = 1e-6


class Outside(NamedTuple):
    name: str
    f: Callable[[Tensor, Tensor], Tensor]
    start: tuple[Tensor, Tensor]
    constraints: dict[str, Any]
    error: Callable[[Tensor, Tensor], float]
    #: Its iterations and seconds to ``TARGET``.
    specialist: Callable[[], tuple[int, float]]


def linear_program(path: Path, seed: int | None = None, spread: float = 1.0) -> Outside:
    """``min c·x`` with ``row_lower <= Ax <= row_upper`` and ``col_lower <= x <= col_upper``, from an .npz of those.

    A ``seed`` shuffles the variables and multipliers, and gives each a unit within a factor of ``spread``.
    The error is the largest relative violation of the KKT conditions, in the original units.
    """
    data = dict(np.load(path))
    A, c, low, high, row_low, row_high = (
        torch.from_numpy(data[key]) for key in ("A", "c", "col_lower", "col_upper", "row_lower", "row_upper")
    )
    if (row_low.isfinite() & row_high.isfinite() & (row_low < row_high)).any():
        raise ValueError(f"{path} has a row with two different bounds")
    b, zeros = row_high.where(row_high.isfinite(), row_low), torch.zeros_like(row_low)
    generator = torch.Generator().manual_seed(seed or 0)
    columns, rows = (
        torch.arange(len(v)) if seed is None else torch.randperm(len(v), generator=generator) for v in (c, b)
    )
    x_unit, y_unit = (spread ** torch.empty_like(v).uniform_(-1, 1, generator=generator) for v in (c, b))
    shown_A, shown_b, shown_c = A[rows][:, columns] * x_unit * y_unit[:, None], b[rows] * y_unit, c[columns] * x_unit
    constraints = {
        "constraint": tm.Box(low[columns] / x_unit, high[columns] / x_unit),
        "dual_constraint": tm.Box(
            zeros.masked_fill(row_low.isfinite(), -math.inf)[rows],
            zeros.masked_fill(row_high.isfinite(), math.inf)[rows],
        ),
    }

    def error(x: Tensor, y: Tensor) -> float:
        x, y = (x * x_unit)[columns.argsort()], (y * y_unit)[rows.argsort()]
        activity, prices = A @ x, c + y @ A
        cheapest = low.where(prices > 0, high)
        value, bound = c @ x, prices @ cheapest.nan_to_num(posinf=0, neginf=0) - b @ y
        infeasible = (activity - activity.clamp(row_low, row_high)).norm() / (1 + b.norm())
        unpriced = prices[cheapest.isinf()].norm() / (1 + c.norm())
        return float(max(infeasible, unpriced, (value - bound).abs() / (1 + value.abs() + bound.abs())))

    def f(x: Tensor, y: Tensor) -> Tensor:
        return shown_c @ x + y @ (shown_A @ x - shown_b)

    return Outside(path.stem, f, (torch.zeros_like(c), zeros), constraints, error, lambda: _pdlp(data))


def _pdlp(data: dict[str, Any]) -> tuple[int, float]:
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp
    from scipy.sparse import csc_matrix

    program, options = pdlp.QuadraticProgram(), solvers_pb2.PrimalDualHybridGradientParams()
    program.objective_vector, program.constraint_matrix = data["c"], csc_matrix(data["A"])
    program.variable_lower_bounds, program.variable_upper_bounds = data["col_lower"], data["col_upper"]
    program.constraint_lower_bounds, program.constraint_upper_bounds = data["row_lower"], data["row_upper"]
    criteria = options.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute = criteria.eps_optimal_relative = TARGET
    began = time.process_time()
    log = pdlp.primal_dual_hybrid_gradient(program, options).solve_log
    return log.iteration_count, time.process_time() - began


def photograph() -> Tensor:
    from sklearn.datasets import load_sample_image

    return torch.from_numpy(load_sample_image("china.jpg").mean(axis=2) / 255)[100:356, 150:406]


def denoising(clean: Tensor | None = None, weight: float = 0.1) -> Outside:
    """Total-variation denoising of a square image with noise of 0.1. The error is the relative duality gap."""
    clean = photograph() if clean is None else clean
    size = len(clean)
    noisy = clean + 0.1 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0), dtype=clean.dtype)
    start = noisy, noisy.new_zeros(2, size, size)

    def slopes(u: Tensor) -> Tensor:
        return torch.stack([u.diff(dim=0, append=u[-1:]), u.diff(dim=1, append=u[:, -1:])])

    def divergence(p: Tensor) -> Tensor:
        edge = p.new_zeros(1, size)
        return p[0, :-1].diff(dim=0, prepend=edge, append=edge) + p[1, :, :-1].diff(
            dim=1, prepend=edge.T, append=edge.T
        )

    def error(u: Tensor, p: Tensor) -> float:
        primal, pull = (u - noisy).square().sum() / 2 + weight * torch.hypot(*slopes(u)).sum(), divergence(p)
        return float(1 + (pull * (noisy + pull / 2)).sum() / primal)

    def chambolle_pock() -> tuple[int, float]:
        """Algorithm 2 of their 2011 paper, with its settings for this problem."""
        (u, p), tau, sigma, steps, seconds = start, 8**-0.5, 8**-0.5, 0, 0.0
        ahead = u
        while steps % 10 or error(u, p) > TARGET:
            began = time.process_time()
            p = p.add(slopes(ahead), alpha=sigma)
            p /= (p.square().sum(dim=0).sqrt() / weight).clamp_(min=1)
            new, theta = u.add(divergence(p) + noisy, alpha=tau) / (1 + tau), (1 + 1.4 * tau) ** -0.5
            u, ahead, tau, sigma = new, u.lerp(new, 1 + theta), tau * theta, sigma / theta
            steps, seconds = steps + 1, seconds + time.process_time() - began
        return steps, seconds

    def f(u: Tensor, p: Tensor) -> Tensor:
        return (u - noisy).square().sum() / 2 + (slopes(u) * p).sum()

    constraints = {"dual_constraint": tm.L2Ball(weight, dim=0)}
    return Outside(f"denoising, {size} x {size}", f, start, constraints, error, chambolle_pock)


def svm(path: Path, positive: int = 9) -> Outside:
    """A hinge-loss SVM with C = 1 on unscaled features. The error is the relative duality gap."""
    from sklearn.datasets import load_svmlight_file

    features, labels = load_svmlight_file(str(path))
    signed = torch.from_numpy(features.toarray() * np.where(labels == positive, 1, -1)[:, None])

    def error(w: Tensor, a: Tensor) -> float:
        primal = w @ w / 2 + (1 - signed @ w).relu().sum()
        return float(1 - (a.sum() - (a @ signed).square().sum() / 2) / primal)

    def interior_point() -> tuple[int, float]:
        import cvxpy as cp

        w = cp.Variable(signed.shape[1])
        problem = cp.Problem(cp.Minimize(cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - signed.numpy() @ w))))
        began = time.process_time()
        problem.solve(solver=cp.CLARABEL, tol_gap_rel=TARGET)
        return problem.solver_stats.num_iters or 0, time.process_time() - began

    def f(w: Tensor, a: Tensor) -> Tensor:
        return w @ w / 2 + a @ (1 - signed @ w)

    start = signed.new_zeros(signed.shape[1]), signed.new_zeros(len(signed))
    return Outside(f"SVM, {path.stem}", f, start, {"dual_constraint": tm.Box(0, 1)}, error, interior_point)


def exponential_game(seed: int, size: int = 5) -> tuple[Callable[[Tensor, Tensor], Tensor], Tensor, Tensor]:
    """f and a start whose entries are about ten units off, where the curvature is up to e³⁰ times the saddle's."""
    generator = torch.Generator().manual_seed(seed)
    A, B, C = torch.randn(3, size, size, generator=generator, dtype=torch.float64)
    x0, y0 = 10 * torch.randn(2, size, generator=generator, dtype=torch.float64)
    A, B = (A / size**0.5, B / size**0.5) if seed % 2 else (torch.eye(size, dtype=torch.float64),) * 2
    return lambda x, y: (A @ x).exp().sum() + (x @ x - y @ y) / 20 + x @ C @ y - (B @ y).exp().sum(), x0, y0
