"""Measuring a game's constants from Hessian-vector products."""

import math
from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor

from ..constants import Constants
from ..errors import ConvergenceWarning, count, number, warn
from ..tensors.precision import full_precision
from ..tensors.vector import Vector


def estimate_constants(
    closure: Callable[[], Tensor],
    primal: Tensor | Iterable[Tensor],
    dual: Tensor | Iterable[Tensor],
    iterations: int = 100,
    margin: float = 0.0,
) -> Constants:
    """The constants of f at the present values of ``primal`` and ``dual``, by the Lanczos method.

    They are exact for a quadratic whose players have at most ``iterations`` entries. For larger players
    the L's approach from below and the μ's from above, slowly if the game is ill-conditioned; for other
    games they hold near this point only. It keeps ``iterations`` copies of a player while it runs.
    Autocast and TF32 are off meanwhile.

    Args:
        closure: returns the scalar f(x, y), which must be twice differentiable.
        margin: the share by which to raise the L's and lower the μ's, for safety.

    >>> import torch, torch_minimax as tm
    >>> x, y = torch.ones(2, requires_grad=True), torch.ones(2, requires_grad=True)
    >>> found = tm.estimate_constants(lambda: x @ x + 3 * x @ y, x, y)
    >>> round(found.mu_x, 4), found.mu_y, round(found.L_xy, 4)
    (2.0, 0.0, 3.0)
    """
    iterations, margin = count("iterations", iterations), number("margin", margin, high=1)
    x, y = (_trainable(name, tensors) for name, tensors in (("primal", primal), ("dual", dual)))
    with torch.enable_grad(), full_precision():
        value = closure()
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise ValueError("the closure must return the scalar objective f(x, y)")
        grads = torch.autograd.grad(value, x + y, create_graph=True, materialize_grads=True)
        gx, gy = grads[: len(x)], grads[len(x) :]

        def hessian(of: Iterable[Tensor], along: Vector, by: Vector, direction: Tensor) -> Tensor:
            terms = ((grad * piece.to(grad.device)).sum() for grad, piece in zip(of, along.unflatten(direction)))
            slope = sum(term.to(direction.device) for term in terms)
            if not (isinstance(slope, Tensor) and slope.requires_grad):
                return torch.zeros_like(by.flatten())
            return Vector(torch.autograd.grad(slope, by, retain_graph=True, materialize_grads=True)).flatten()

        both = Vector(x + y)
        _warn_if_rounded(partial(hessian, grads, both, both), both)
        convex = _extreme_eigenvalues(lambda v: hessian(gx, x, x, v), x, iterations)
        concave = _extreme_eigenvalues(lambda v: -hessian(gy, y, y, v), y, iterations)
        coupling = _extreme_eigenvalues(lambda v: hessian(gy, y, x, hessian(gx, x, y, v)), x, iterations)[1]
    (mu_x, L_x), (mu_y, L_y) = (
        (low - margin * abs(low), (1 + margin) * max(-low, high)) for low, high in (convex, concave)
    )
    return Constants(mu_x=mu_x, mu_y=mu_y, L_x=L_x, L_y=L_y, L_xy=(1 + margin) * math.sqrt(max(coupling, 0.0)))


def _trainable(name: str, tensors: Tensor | Iterable[Tensor]) -> Vector:
    found = Vector(t for t in ([tensors] if isinstance(tensors, Tensor) else tensors) if t.requires_grad)
    if not found:
        raise ValueError(f"{name} has no tensor with requires_grad=True")
    return found


def _random_like(flat: Tensor) -> Tensor:
    return torch.randn(flat.shape, generator=torch.Generator().manual_seed(0), dtype=flat.dtype).to(flat.device)


def _warn_if_rounded(product: Callable[[Tensor], Tensor], space: Vector) -> None:
    """Products with a Hessian are linear, but for their rounding."""
    image = product(vector := _random_like(space.flatten()))
    if (error := float((product(0.7 * vector) / 0.7 - image).norm() / image.norm())) > 3e-5:
        warn(
            f"the objective's second derivatives have rounding errors of {error:.0e}, so a constant that is small "
            "beside the others may be wrong, even in sign. Take autocast and half precision out of the closure",
            ConvergenceWarning,
        )


def _extreme_eigenvalues(product: Callable[[Tensor], Tensor], space: Vector, iterations: int) -> tuple[float, float]:
    like = space.flatten()
    rounding = 30 * torch.finfo(like.dtype).eps
    vector = _random_like(like)
    basis = like.new_zeros(min(iterations, len(like)), len(like))
    projected = torch.zeros(len(basis), len(basis), dtype=torch.float64)
    for size in range(1, len(basis) + 1):
        basis[size - 1] = vector / vector.norm()
        image = product(basis[size - 1].clone())
        if not image.isfinite().all():
            raise ValueError("the objective's second derivatives are not finite at this point")
        projected[size - 1, :size] = (basis[:size] @ image).cpu()
        vector = image
        for _ in range(2):  # once is not enough to stay orthogonal in floating point
            vector = vector - (basis[:size] @ vector) @ basis[:size]
        if vector.norm() <= rounding * projected.abs().max():
            break
    values = torch.linalg.eigvalsh(projected[:size, :size])
    low, high = values[0].item(), values[-1].item()
    return 0.0 if abs(low) <= rounding * abs(high) else low, high
