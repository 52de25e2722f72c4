"""The adversary that keeps a perturbation for each training example."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...errors import AttackWarning, UnsupportedError, count, number, warn
from ...players.self_contained import SelfContained
from ...tensors.ranks import gather_rows, process_group
from ...tensors.scalars import assign, choose, scalar
from ...tensors.screening import all_finite
from ...tensors.transfer import sent
from ...tensors.vector import Gradient, Vector
from ..threats.normalisation import Normalisation, PerChannel
from ..threats.threat import Bounds, Neighbourhood, norm_name, pixel_range, radius
from .augmentation import CropFlip, Draw, Transform, draw_for
from .revisits import RevisitWatch


class _Visit(NamedTuple):
    """An open batch. ``points`` is the player's parameter, or the float32 pixels that it is made from."""

    rows: Tensor
    inputs: Tensor
    around: Neighbourhood
    points: Tensor
    draw: Draw | None
    #: Holds the perturbations that the visit began with, until its first ascent.
    kept: list[Tensor]
    #: The inputs as they were given, and what was handed out, if they have a graph.
    attached: tuple[Tensor, Tensor] | None = None


class _Attached(torch.autograd.Function):
    """``perturbed`` in the same memory, whose gradient also goes on to the ``inputs`` that it was made from."""

    @staticmethod
    def forward(ctx: Any, perturbed: Tensor, inputs: Tensor, to_inputs: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.to_inputs = to_inputs
        if perturbed.requires_grad:
            ctx.variable = perturbed  # to a pair, reading the result is reading this leaf
        return perturbed.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        return grad, ctx.to_inputs(grad), None


def _off_the_centre(grad: Tensor, kept: Tensor) -> Tensor:
    """``grad``, with a direction for each example that has neither a gradient nor a ``kept`` perturbation.

    A loss that compares clean and perturbed outputs is flat there, so ascent would never start. Any direction gains.
    A fixed one leaves the random numbers of the user's program as they are.
    """
    moves = torch.logical_or(grad, kept).any(tuple(range(1, grad.ndim)), keepdim=True)
    return grad.where(moves, _fixed_direction(grad.shape[1:], grad.dtype, grad.device))


@cache
def _fixed_direction(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.arange(1, shape.numel() + 1, device=device).float().square_().sin_().view(shape).to(dtype)


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat(parts) if parts[1:] else parts[0]


class PerturbationPlayer(SelfContained):
    """Keeps one perturbation per training example and improves it by projected ascent at each visit.

    :meth:`visit` returns a batch's perturbed inputs, which are this player's parameters until the step
    ends. Use it as the dual of :class:`torch_minimax.AdversarialGDA`, or beside a stock optimizer.
    Every rank holds the whole table and receives the others' rows after each step, so examples may
    move between ranks and a checkpoint fits any number of them.

    Keeping perturbations between epochs is the idea of ATTA :cite:p:`zheng2020`.

    Args:
        num_examples: the size of the data set.
        shape: the shape of one input.
        epsilon: the ball's radius. Assign to ``player.epsilon`` for a warm-up. In a capturable pair, filling a
            tensor that was given here does the same.
        lr: the length of an ascent step, in the ball's norm. The default moves a pixel by an eighth of ``bounds``,
            or under L2 so moves a sixteenth of the pixels, but is between half and twice the largest ``epsilon`` so
            far. Without plain ``bounds`` it is half.
        norm: ``"linf"`` or ``"l2"``.
        bounds: the pixels' range as numbers or tensors, or None.
        mean, std: what the inputs were normalised with. ``epsilon``, ``lr``, ``bounds`` and the table stay in pixels.
        augment: a random, differentiable transform of a batch, such as :class:`CropFlip`. It gets the perturbed
            pixels, before any normalisation, and has one draw for all the passes of a step. It must take its random
            numbers from torch, ``random`` or NumPy's global generator.
        reset: the chance that a visit first replaces the perturbation with a random one.
        dtype, device: where the table is kept; ``torch.float16`` halves it. It takes
            ``num_examples × prod(shape)`` entries. Batches may be on another device.
        save_table: put the table in ``state_dict()``. Without it, a resumed run's perturbations start again at zero.
        check_finite, distributed: as for a pair. A pair overrides them with its own.

    >>> import torch, torch_minimax as tm
    >>> model = torch.nn.Linear(4, 2)
    >>> optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    >>> adversary = tm.PerturbationPlayer(num_examples=10, shape=(4,), epsilon=0.1)
    >>> inputs = adversary.visit(torch.tensor([3, 7]), torch.full((2, 4), 0.5))
    >>> torch.nn.functional.cross_entropy(model(inputs), torch.tensor([0, 1])).backward()
    >>> optimizer.step(); adversary.step()
    >>> adversary.table[3].abs()
    tensor([0.1000, 0.1000, 0.1000, 0.1000])
    """

    local = True
    # For a player that was pickled without them.
    normalisation = Normalisation()
    augment: Transform | None = None
    _vetted: Transform | None = None
    _revisits: RevisitWatch | None = None
    _lr_is_default = False
    #: About how far an input can move before the gradient says little.
    _linear_reach = 0.0
    #: The tensor that the user gave, which is only ever read, and its value when it was last looked at.
    _given_epsilon: tuple[Tensor, Tensor] | None = None

    def __init__(
        self,
        num_examples: int,
        shape: Sequence[int],
        epsilon: float,
        lr: float | None = None,
        *,
        norm: str | float = "linf",
        bounds: Bounds = (0.0, 1.0),
        mean: PerChannel = None,
        std: PerChannel = None,
        augment: Transform | None = None,
        reset: float = 0.0,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str | None = None,
        save_table: bool = True,
        check_finite: bool = True,
        distributed: Any = True,
    ) -> None:
        if isinstance(epsilon, Tensor):
            self._given_epsilon = epsilon, epsilon.clone()
        epsilon = radius(epsilon)
        if not dtype.is_floating_point:
            raise TypeError(f"dtype must be floating point, got {dtype}")
        size = (count("num_examples", num_examples), *(count("shape", side) for side in shape))
        self.norm, self.pixels = norm_name(norm), pixel_range(bounds)
        if isinstance(span := self.pixels.high - self.pixels.low, float) and span < math.inf:
            self._linear_reach = span / 8 * (1 if self.norm == "linf" else math.sqrt(math.prod(shape) / 16))
        super().__init__(self._default_lr(epsilon) if lr is None else lr, check_finite, distributed)
        self.epsilon, self._lr_is_default = epsilon, lr is None
        self.reset = number("reset", reset, high=1)
        if not (augment is None or callable(augment)):
            raise TypeError(f"augment must be a function of a batch, such as tm.CropFlip(); got {augment!r}")
        self.normalisation, self.augment, self._revisits = Normalisation(mean, std), augment, RevisitWatch()
        self.memory["table"] = torch.zeros(size, dtype=dtype, device=device)
        self.unsaved = () if save_table else ("table",)
        self._visits: dict[Tensor, _Visit] = {}

    @property
    def table(self) -> Tensor:
        """One perturbation per example."""
        return self.memory["table"]

    @property
    def epsilon(self) -> Any:
        """The radius, which a capturable pair keeps in a tensor. Assign to it for a warm-up."""
        return self.param_groups[0]["epsilon"]

    @epsilon.setter
    def epsilon(self, value: Any) -> None:
        group, value = self.param_groups[0], radius(value, scalar if self.capturable else number)
        if self._lr_is_default and "initial_lr" in group:
            if not isinstance(value, Tensor) and group["initial_lr"] < self._default_lr(value) / 2:
                warn(
                    "a scheduler keeps the step that was chosen for this player's first, smaller epsilon, so it "
                    "attacks weakly or not at all. Build it with the final epsilon, or give it lr=",
                    AttackWarning,
                )
        elif self._lr_is_default:
            before, now = self._default_lr(group["epsilon"]), self._default_lr(value)
            follows = (before <= group["lr"]) & (group["lr"] < now)  # The user has not lowered it.
            assign(group, lr=choose(follows, now, group["lr"]))
        assign(group, epsilon=value)

    def _default_lr(self, epsilon: Any) -> Any:
        """In a small ball, a step must be able to undo a stale perturbation. In a large one, that would overshoot."""
        reach = choose(self._linear_reach < 2 * epsilon, self._linear_reach, 2 * epsilon)
        return choose(reach < epsilon / 2, epsilon / 2, reach)

    def visit(self, indices: Tensor | Sequence[int], inputs: Tensor) -> Tensor:
        """``inputs`` plus their kept perturbations, augmented, as a tensor that the next step updates in place.

        Call it once per batch, outside the closure; ``indices`` are positions in the data set. If ``inputs`` have a
        graph, as embeddings do, the gradient goes on into it. Those need ``bounds=None``.
        """
        with torch.no_grad():
            perturbed = self._open(indices, inputs)
        if not (inputs.requires_grad and torch.is_grad_enabled()):
            return perturbed
        result = self._attach(perturbed, inputs, visit := self._visits[perturbed])
        result.retain_grad()
        self._visits[perturbed] = visit._replace(attached=(inputs, result))
        return result

    def _attach(self, values: Tensor, inputs: Tensor, visit: _Visit) -> Tensor:
        def to_inputs(grad: Tensor) -> Tensor:
            if visit.draw is None:
                return grad
            of_pixels = visit.draw.gradient(visit.points, self.normalisation.pixel_gradient(grad))
            return of_pixels / self.normalisation.pixel_gradient(torch.ones_like(of_pixels))

        return _Attached.apply(values, inputs, to_inputs)

    def _open(self, indices: Tensor | Sequence[int], inputs: Tensor) -> Tensor:
        rows = torch.as_tensor(indices)
        if rows.ndim != 1 or rows.is_floating_point() or inputs.shape != (len(rows), *self.table.shape[1:]):
            raise ValueError(
                f"visit needs one integer index per input of shape {tuple(self.table.shape[1:])}, "
                f"got {rows.dtype} indices of shape {tuple(rows.shape)} and inputs of shape {tuple(inputs.shape)}"
            )
        rows = rows.long()
        if self.capturable:
            self._prepare_for_a_graph()
        if self.check_finite and not inputs.is_meta:
            self._check_rows(rows, inputs)
        rows = sent(rows, self.table.device)
        if self.check_finite and not all_finite([batch.grad for batch in self._visits if batch.grad is not None]):
            self.close_batch()  # The user's loop skipped its step.
        draw = None if self.augment is None else draw_for(inputs, self.augment)
        if self.check_finite and not self.has_stepped:
            self.normalisation.require_in_range(inputs, self.pixels)
        if self.check_finite and draw is not None and draw.transform is not self._vetted:
            draw.require_usable(self.normalisation.pixels(inputs))
            self._vetted = draw.transform
        around = Neighbourhood(self.normalisation.pixels(inputs.detach()), self.epsilon, self.norm, self.pixels)
        kept = sent(self.table.index_select(0, rows), inputs.device)
        points = around.project_(around.clean + kept.to(around.clean.dtype))
        if self.reset:
            stale = torch.rand(len(rows), *[1] * (inputs.ndim - 1), device=inputs.device) < self.reset
            points = torch.where(stale, around.sample(), points)
        visit = _Visit(rows, inputs.detach(), around, points, draw, [kept])
        self._visits[perturbed := self._as_handed_out(visit)] = visit
        self.param_groups[0]["params"].append(perturbed.requires_grad_())
        return perturbed

    @property
    def _has_users_augment(self) -> bool:
        return not (self.augment is None or type(self.augment) is CropFlip)

    def _prepare_for_a_graph(self) -> None:
        if self._has_users_augment:
            raise UnsupportedError("a graph would repeat one draw of augment, so capturable takes only tm.CropFlip")
        if self._given_epsilon is not None:
            given, seen = self._given_epsilon
            self.epsilon = given.where(given != seen, self.epsilon).reshape(())
            seen.copy_(given)

    def _check_rows(self, rows: Tensor, inputs: Tensor) -> None:
        """A loader's indices are on the host. Reading others would wait, so after the first, torch checks those."""
        is_read = rows.is_cpu or not self.has_stepped
        if is_read and ((rows < 0) | (rows >= len(self.table))).any():
            raise IndexError(f"indices must be in [0, {len(self.table)}), got {rows.min()} to {rows.max()}")
        if self._revisits is not None and (is_read or not self.capturable):
            self._revisits.see(rows, inputs, len(self.table))

    def clean(self, perturbed: Tensor) -> Tensor:
        """What :meth:`visit` would have returned with no perturbation: the same inputs, augmented in the same way."""
        handed_out = {visit.attached[1] if visit.attached else own: visit for own, visit in self._visits.items()}
        if (visit := handed_out.get(perturbed)) is None:
            raise ValueError("clean takes the very tensor that visit returned, before the step has ended")
        if visit.draw is None:
            return visit.attached[0] if visit.attached else visit.inputs
        values = self._as_handed_out(unperturbed := visit._replace(points=visit.around.clean))
        return self._attach(values, visit.attached[0], unperturbed) if visit.attached else values

    def _as_handed_out(self, visit: _Visit) -> Tensor:
        if visit.draw is None:
            return self.normalisation.inputs(visit.points, visit.inputs)
        # A copy, since the transform may return an expanded view.
        return self.normalisation.normalised(visit.draw(visit.points)).to(visit.inputs.dtype, copy=True)

    def begin(self) -> None:
        super().begin()
        if not self._visits:
            raise RuntimeError("no batch is open: call visit(indices, inputs) before each step")
        self.runs_user_code |= self._has_users_augment

    def is_finite(self, gradient: Gradient) -> bool:
        return all_finite(gradient.used(), process_group(self.distributed), self.params[0].device)

    def descend(self, gradient: Vector, scale: float = 1.0) -> None:
        for group, params, grads in self.parts(gradient):
            for perturbed, grad in zip(params, grads):
                visit = self._visits[perturbed]
                grad = self.normalisation.pixel_gradient(grad)
                if visit.draw is not None:
                    grad = visit.draw.gradient(visit.points, grad)
                if visit.kept:
                    grad = _off_the_centre(grad, visit.kept.pop())
                if self.norm == "l2":  # The gradient may not have been checked yet. Under L∞, the sign of NaN is 0.
                    grad = grad.nan_to_num(0.0, 0.0, 0.0)
                visit.around.ascend_(visit.points, grad, scale * group["lr"])
                if visit.points is not perturbed:
                    perturbed.copy_(self._as_handed_out(visit))

    def finish(self) -> None:
        indices = _joined([visit.rows for visit in self._visits.values()])
        changes = _joined([visit.points - visit.around.clean for visit in self._visits.values()]).to(self.table.dtype)
        if (failed := self.rollback.failed) is not None:
            changes = sent(self.table.index_select(0, indices), changes.device).where(failed, changes)
        group = process_group(self.distributed)
        for rows, values in [(indices, changes)] if group is None else gather_rows(indices, changes, group):
            self.table.index_copy_(0, sent(rows, self.table.device), sent(values, self.table.device))
        super().finish()

    def save(self, look_ahead: bool = True) -> Vector:
        # A failed step closes the batch without writing it back, so only a look-ahead needs a copy.
        return self.rollback.save(self._moved(), True) if look_ahead else Vector()

    def restore(self) -> None:
        self.rollback.restore(self._moved())

    def _moved(self) -> Vector:
        return Vector(dict.fromkeys(each for own, visit in self._visits.items() for each in (own, visit.points)))

    def close_batch(self) -> None:
        self._visits, self.rollback.spare, self.param_groups[0]["params"] = {}, {}, []

    @property
    def memory_device(self) -> torch.device:
        return self.table.device

    def shapes(self) -> list[list[list[int]]]:
        return [[list(self.table.shape)]]
