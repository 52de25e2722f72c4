"""The coin-betting player, whose rule has no step size.

It computes each iterate from its starting point and its sums, and so never reads the parameters after its first step.
"""

from typing import Any

import torch
from torch import Tensor

from ..constraints import Simplex
from ..errors import ConvergenceWarning, UnsupportedError, count, number, positive, warn, warn_of_unused
from ..tensors.vector import Vector
from .player import Params, Part, Player


class CoinBettingPlayer(Player):
    r"""Steps without a step size, by betting a share of its winnings on the gradients seen so far.

    With ĝ the descent gradient scaled to norm at most 1, and wealth W starting at 1:

    .. math::

        x = P(\tilde x), \qquad g = \frac12 \left(\hat g + \|\hat g\| \frac{\tilde x - x}{\|\tilde x - x\|}\right)

        W \gets W - \langle g, \tilde x - x_0 \rangle, \qquad S \gets S + g, \qquad
        \tilde x \gets x_0 - \frac{W S}{t + 1}

    Tensors on a :class:`~torch_minimax.Simplex` bet on each weight apart, with their start as the prior; a weight
    that starts at zero stays there. The average is of the points where gradients were taken.
    The arguments are described in :class:`torch_minimax.CoinBetting`.
    """

    keeps_iterate = True
    _exceeded: Tensor | None = None

    def __init__(
        self,
        params: Params,
        grad_bound: float | None = None,
        restart: int | None = None,
        restart_growth: float = 2.0,
        **options: Any,
    ) -> None:
        if options.pop("average", None) not in (None, "uniform"):
            raise UnsupportedError("coin betting always keeps the uniform average; leave average out")
        if options.get("base") is not None:
            raise UnsupportedError("coin betting has no step for a base optimizer to take")
        super().__init__(params, 1.0, average="uniform", **options)
        self.grad_bound = None if grad_bound is None else positive("grad_bound", grad_bound)
        self.restart = None if restart is None else count("restart", restart)
        self.restart_growth = number("restart_growth", restart_growth, 1)
        warn_of_unused("without restart", restart_growth=restart is None and restart_growth != 2)
        self._warned = False
        if self.bases:
            raise UnsupportedError("coin betting has no step for a group's base optimizer to take")
        if self.penalized:
            raise UnsupportedError("coin betting takes a set as its constraint, not a penalty")

    def begin(self) -> None:
        super().begin()
        if self.memory["steps"] == 0:
            with torch.no_grad():
                self.save(look_ahead=False)
                self.project(self.params, 0.0)

    def descend(self, gradient: Vector, scale: float = 1.0) -> None:
        super().update_average()
        parts = [(group, params, Vector(g.to_dense() for g in grads)) for group, params, grads in self.parts(gradient)]
        if free := [part for part in parts if not isinstance(part[0]["constraint"], Simplex)]:
            self._bet_on_direction(free)
        for group, params, grads in parts:
            if isinstance(group["constraint"], Simplex):
                for param, grad in zip(params, grads):
                    self._bet_on_weights(param, grad, group["constraint"].dim)
        stage = self.memory.get("stage", 0)
        if self.restart is not None and self.memory["averaged"] >= self.restart * self.restart_growth**stage:
            self._restart()

    def update_average(self) -> None:
        """Already done in :meth:`descend`, before the move."""

    def finish(self) -> None:
        self.rollback.spare.clear()  # Only the first step saves its start.
        super().finish()

    def _bet_on_direction(self, parts: list[Part]) -> None:
        params = Vector([param for _, group_params, _ in parts for param in group_params])
        grad = Vector([g for _, _, grads in parts for g in grads]).widened()
        origin = self.buffer("origin", params, wide=True)
        total = self.buffer("sum", params, zeros=True, wide=True)
        rounds, norm, wealth = self.memory["averaged"], grad.norm(), self.memory.get("wealth")
        if wealth is None:
            wealth = torch.ones_like(norm)
        # The surrogate gradient g is `factor * grad`.
        factor = self._divisor(self.memory, norm, 1.0).reciprocal().mul_(-self.sign / 2)
        if self.constrained:
            excess = self._excess(parts, origin, total, wealth / rounds)
            length = excess.norm()
            grad = excess.mul_(torch.where(length > 0, norm / length * -self.sign, 0.0)).add_(grad)
        self.memory["wealth"] = wealth = wealth.addcmul(wealth * factor, grad.dot(total), value=1 / rounds)
        total.add_scaled_(grad, factor)
        params.copy_(origin).add_scaled_(total, wealth / -(rounds + 1))
        for group, group_params, _ in parts:
            if group["constraint"] is not None:
                group["constraint"].prox_(group_params, 0.0)

    @staticmethod
    def _excess(parts: list[Part], origin: Vector, total: Vector, stake: Any) -> Vector:
        """x̃ − P(x̃), exactly zero inside the set: rounding noise would be scaled up to full size."""
        constraints = [group["constraint"] for group, group_params, _ in parts for _ in group_params]
        bets = total.times(-stake).add_(origin)
        return Vector([bet - (bet if c is None else c.project(bet)) for bet, c in zip(bets, constraints)])

    def _bet_on_weights(self, param: Tensor, grad: Tensor, dim: tuple[int, ...] | None) -> None:
        one = Vector([param])
        (prior,), (total,) = (self.buffer("origin", one, wide=True), self.buffer("sum", one, zeros=True, wide=True))
        (winnings,) = self.buffer("winnings", one, zeros=True, wide=True)
        rounds, reward = self.memory["averaged"], self.sign * grad.to(total.dtype)
        advantage = reward - (reward * param).sum(dim, keepdim=True)
        # A bound G on each entry of the gradient bounds the advantage by 2G.
        advantage /= self._divisor(self.own_state[param], advantage.abs().max(), 2.0)
        bet = total / rounds * (1 + winnings)
        advantage = torch.where(bet > 0, advantage, advantage.clamp(min=0))
        # Winnings can grow exponentially; the cap keeps their sums finite.
        winnings.addcmul_(advantage, bet).clamp_(max=torch.finfo(total.dtype).max ** 0.5)
        total.add_(advantage)
        weights = prior * (total * (1 + winnings)).clamp(min=0)
        mass = weights.sum(dim, keepdim=True)
        param.copy_(torch.where(mass > 0, weights / mass, prior))

    def _divisor(self, store: dict[str, Any], size: Tensor, slack: float) -> Tensor:
        """What to divide by so that ``size`` becomes at most 1."""
        if self.grad_bound is None:
            store["largest"] = size.clamp(min=store["largest"] if "largest" in store else torch.finfo(size.dtype).tiny)
            return store["largest"]
        bound = slack * self.grad_bound
        if self.check_finite and not self._warned:
            self._watch_bound(size > bound * (1 + 1e-6))
        return size.clamp(min=bound)

    def _watch_bound(self, exceeded: Tensor) -> None:
        self._exceeded = exceeded if self._exceeded is None else exceeded | self._exceeded.to(exceeded.device)
        # Reading it waits for the device.
        if (exceeded.is_cpu or self.memory["steps"] % 64 == 0) and self._exceeded:
            self._warned = True
            warn(f"a {self.role} gradient exceeded grad_bound={self.grad_bound:g}; clipping", ConvergenceWarning)

    def _restart(self) -> None:
        self.params.copy_(self.buffer("average"))
        self.project(self.params, 0.0)
        for state in self.own_state.values():
            for name in ("origin", "sum", "winnings", "largest"):
                state.pop(name, None)
        for name in ("wealth", "largest"):
            self.memory.pop(name, None)
        self.memory.update(averaged=0, stage=self.memory.get("stage", 0) + 1)
