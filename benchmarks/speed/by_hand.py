"""Each single-loop rule written by hand with multi-tensor kernels: no checks, no groups, no undo.

Each is a generator that takes one step for each `next`.
"""

import math
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import torch
from torch import Tensor
from torch import _foreach_add_ as add_
from torch import _foreach_copy_ as copy_
from torch import _foreach_lerp_ as lerp_

Tensors = list[Tensor]
Steps = Iterator[None]
LR = 1e-3


class ByHand:
    def __init__(self, x: Tensors, y: Tensors, f: Callable[[], Tensor]) -> None:
        self.x, self.y, self.z, self.f = x, y, x + y, f

    def grad(self, params: Tensors) -> Tensors:
        with torch.enable_grad():
            return list(torch.autograd.grad(self.f(), params))

    def descend(self, grads: Tensors, lr: float = LR, target: Tensors | None = None) -> None:
        target, n = target or self.z, len(self.x)
        add_(target[:n], grads[:n], alpha=-lr)
        add_(target[n:], grads[n:], alpha=lr)

    def gda(self) -> Steps:
        while True:
            self.descend(self.grad(self.z))
            yield

    def alternating(self) -> Steps:
        while True:
            add_(self.x, self.grad(self.x), alpha=-LR)
            add_(self.y, self.grad(self.y), alpha=LR)
            yield

    def smoothed(self) -> Steps:
        anchor = clones(self.x)
        while True:
            grads = self.grad(self.x)
            lerp_(self.x, anchor, LR)
            add_(self.x, grads, alpha=-LR)
            del grads
            add_(self.y, self.grad(self.y), alpha=LR)
            lerp_(anchor, self.x, 0.5)
            yield

    def egda(self) -> Steps:
        start, previous, prediction = clones(self.y), clones(self.y), clones(self.y)
        while True:
            of_x = self.grad(self.x)
            copy_(start, self.y)
            copy_(self.y, prediction)
            of_y = self.grad(self.y)
            copy_(self.y, previous)
            prediction = list(torch._foreach_sub(of_y, self.grad(self.y)))
            torch._foreach_mul_(prediction, 0.01)
            add_(prediction, start)
            copy_(self.y, start)
            add_(self.x, of_x, alpha=-LR)
            add_(self.y, of_y, alpha=LR / 2)
            start, previous = previous, start
            del of_x, of_y
            yield

    def extragradient(self, back: float = 1.0) -> Steps:
        start = clones(self.z)
        while True:
            copy_(start, self.z)
            self.descend(self.grad(self.z))
            grads = self.grad(self.z)
            copy_(self.z, start) if back == 1 else lerp_(self.z, start, back)
            self.descend(grads)
            del grads
            yield

    def mirror_prox(self) -> Steps:
        return self.extragradient(back=0.9)

    def optimistic(self) -> Steps:
        previous = self.grad(self.z)
        while True:
            grads = self.grad(self.z)
            self.descend(grads, 2 * LR)
            self.descend(previous, -LR)
            previous = grads
            yield

    def reflected(self) -> Steps:
        start, previous = clones(self.z), clones(self.z)
        while True:
            copy_(start, self.z)
            lerp_(self.z, previous, -1.0)
            grads = self.grad(self.z)
            copy_(self.z, start)
            self.descend(grads)
            start, previous = previous, start
            del grads
            yield

    def dual_extrapolation(self) -> Steps:
        model = clones(self.z)
        while True:
            copy_(self.z, model)
            self.descend(self.grad(self.z))
            self.descend(self.grad(self.z), target=model)
            yield

    def anchored(self) -> Steps:
        anchor, center = clones(self.z), clones(self.z)
        for k in count():
            grads = self.grad(self.z)
            lerp_(self.z, anchor, 2 / (k + 3))
            copy_(center, self.z)
            self.descend(grads)
            del grads
            grads = self.grad(self.z)
            copy_(self.z, center)
            self.descend(grads)
            del grads
            yield

    def pdhg(self) -> Steps:
        start, previous = clones(self.y), clones(self.y)
        while True:
            copy_(start, self.y)
            lerp_(self.y, previous, -0.9)
            add_(self.x, self.grad(self.x), alpha=-LR)
            copy_(self.y, start)
            add_(self.y, self.grad(self.y), alpha=LR)
            start, previous = previous, start
            yield

    def lifted(self) -> Steps:
        sides = [(p, sign, clones(p), clones(p), clones(p)) for p, sign in ((self.x, -1.0), (self.y, 1.0))]
        while True:
            newest = []
            for params, sign, start, lagging, _ in sides:
                copy_(start, params)
                copy_(params, lagging)
                newest.append(torch._foreach_add(self.grad(params), lagging, alpha=sign))
                copy_(params, start)
            for (params, sign, _, lagging, previous), lifted in zip(sides, newest):
                lerp_(previous, lifted, 1.9)
                add_(previous, params, alpha=-sign)
                add_(params, previous, alpha=sign * LR)
                previous[:] = lifted
                lerp_(lagging, params, 0.1)
            yield

    def coin_betting(self) -> Steps:
        n = len(self.x)
        origin, mean, total = clones(self.z), clones(self.z), [torch.zeros_like(p) for p in self.z]
        wealth, largest = [1.0, 1.0], [1e-30, 1e-30]
        for t in count(1):
            grads = self.grad(self.z)
            lerp_(mean, self.z, 1 / t)
            for side, part in enumerate((slice(n), slice(n, None))):
                largest[side] = max(largest[side], math.hypot(*(v.item() for v in torch._foreach_norm(grads[part]))))
                factor = (0.5 - side) / largest[side]
                overlap = torch.stack([g.flatten() @ s.flatten() for g, s in zip(grads[part], total[part])]).sum()
                wealth[side] *= 1 + factor * overlap.item() / t
                add_(total[part], grads[part], alpha=factor)
                copy_(self.z[part], origin[part])
                add_(self.z[part], total[part], alpha=-wealth[side] / (t + 1))
            del grads
            yield

    def extra_adam(self, check: bool = False) -> Steps:
        groups: list[dict[str, Any]] = [{"params": self.x}, {"params": self.y, "maximize": True}]
        adam, start = torch.optim.Adam(groups, LR, fused=True), clones(self.z)
        while True:
            copy_(start, self.z)
            for half in (0, 1):
                for param, grad in zip(self.z, self.grad(self.z)):
                    param.grad = grad.contiguous()
                if check and not torch.stack(torch._foreach_norm([p.grad for p in self.z])).isfinite().all():  # type: ignore[misc]
                    raise FloatingPointError
                if half:
                    copy_(self.z, start)
                adam.step()
                adam.zero_grad()
            yield


def clones(tensors: Tensors) -> Tensors:
    return [tensor.detach().clone() for tensor in tensors]
