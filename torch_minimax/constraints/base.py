"""What a set or a penalty must provide, and the slicing that the built-in ones share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from ..tensors.transfer import constant_like
from ..tensors.vector import Vector, wide_dtype

Dim = int | Sequence[int] | None


class Constraint:
    """A closed convex set. To add your own, subclass this and write :meth:`project`."""

    #: Acts on each entry alone, so it can be applied to a shard of a tensor.
    elementwise = False
    #: Steps are multiplicative; the constraint then has a ``mirror`` method.
    entropic = False

    def project(self, point: Tensor) -> Tensor:
        """The nearest point of the set. ``point`` is left unchanged."""
        raise NotImplementedError(f"{type(self).__name__} must define project(point)")

    def prox(self, point: Tensor, step: float) -> Tensor:
        """The minimiser of ``step * term(u) + ‖u − point‖² / 2``. For a set, its projection."""
        return self.project(point)

    def prox_(self, points: list[Tensor], step: float) -> None:
        """Apply :meth:`prox` to each tensor in place."""
        Vector(points).copy_([self.prox(point, step) for point in points])

    def for_shard_of(self, tensor: Any) -> Constraint:
        """What to apply to this rank's part of a sharded ``tensor``."""
        return self

    def __repr__(self) -> str:
        settings = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(settings)})"


class Penalty(Constraint):
    """A convex term in its player's loss, applied exactly. Subclasses write ``prox`` and ``value``."""

    def project(self, point: Tensor) -> Tensor:
        return self.prox(point, 0.0)

    def prox(self, point: Tensor, step: float) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define prox(point, step)")

    def value(self, point: Tensor) -> Tensor:
        """The term itself. Only the duality gap needs it."""
        raise NotImplementedError(f"{type(self).__name__} must define value(point)")


class _Projection(Constraint):
    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self.function = function

    def project(self, point: Tensor) -> Tensor:
        return self.function(point)

    def __repr__(self) -> str:
        return "a projection function"


def as_constraint(name: str, value: Any) -> Constraint | None:
    """Accept a constraint, None, or a plain function that projects one tensor."""
    if value is None or isinstance(value, Constraint):
        return value
    if callable(value) and not isinstance(value, type):
        return _Projection(value)
    raise TypeError(f"{name} must be a constraint such as tm.Box(0, 1) or a projection function, got {value!r}")


def as_dims(dim: Dim) -> tuple[int, ...] | None:
    if dim is None:
        return None
    return (dim,) if isinstance(dim, int) else tuple(dim)


def by_rows(function: Callable[[Tensor], Tensor], point: Tensor, dims: tuple[int, ...] | None) -> Tensor:
    """Apply ``function`` to a matrix that has one row per slice along ``dims``, in at least float32."""
    if point.numel() == 0:
        return point.clone()
    wide = point.to(wide_dtype(point.dtype))
    if dims is None:
        return function(wide.reshape(1, -1)).view(point.shape).to(point.dtype)
    if not all(-point.ndim <= dim < point.ndim for dim in dims):
        raise ValueError(f"the constraint's dim={dims} does not fit a tensor of shape {tuple(point.shape)}")
    last = tuple(range(-len(dims), 0))
    moved = wide.movedim(dims, last)
    rows = moved.reshape(-1, moved.shape[-len(dims) :].numel())
    return function(rows).reshape(moved.shape).movedim(last, dims).to(point.dtype)


def matched(value: float | Tensor, point: Tensor) -> Any:
    """A bound or centre on the device and in the dtype of ``point``."""
    return constant_like(value, point) if isinstance(value, Tensor) else value
