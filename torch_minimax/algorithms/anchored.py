"""Extragradient pulled back towards its start, which makes the last iterate's gradient fall as 1/T."""

import math
from typing import Any

from typing_extensions import Unpack

from ..errors import number, positive
from ..pair import Extrapolating, Options, Oracle
from ..players import Player
from ..players.groups import Params
from ..players.rates import is_comparable
from ..tensors.vector import Gradient, Vector


class _Anchored(Extrapolating):
    """With anchor weight b and two factors s and r from ``_weights``::

    c = z + b·(z₀ − z)      G = F(z) + the last proximal step's subgradient
    z ← prox(c − lr·F(c − s·lr·G) − r·lr·G)
    """

    refuses = frozenset({"base", "entropy"})
    dense = keeps_iterate = True
    oracle_calls = 2

    def _weights(self, age: float) -> tuple[float, float, float]:
        raise NotImplementedError

    def _weights_of(self, group: dict[str, Any]) -> tuple[float, float, float]:
        # The age is in steps of the present size. A plain count would let the anchor win once the size drops.
        return self._weights(self._elapsed(group) / group["lr"] if group["lr"] else math.inf)

    def _elapsed(self, group: dict[str, Any]) -> float:
        return group.get("elapsed", self.steps * float(group["lr"]))

    def _look_ahead(self, gradients: list[Gradient]) -> None:
        self._directions: list[Vector | None] = []
        for player, gradient in zip(self.players, gradients):
            direction = gradient.plus(_normal(player)) if player.constrained else gradient
            player.save()
            recoil = 0.0
            for group, params, along in player.parts(direction):
                pull, reach, own_recoil = self._weights_of(group)
                params.lerp_(player.buffer("anchor", params), pull).add_(along, player.sign * reach * group["lr"])
                recoil = recoil or own_recoil
            self._directions.append(direction if recoil else None)

    def _update(self, gradients: list[Gradient]) -> None:
        for player, gradient in zip(self.players, gradients):
            for group, params, start in player.parts(player.save()):
                params.set_lerp_(start, player.buffer("anchor", params), self._weights_of(group)[0])
            if (direction := self._directions.pop(0)) is not None:
                for group, params, along in player.parts(direction):
                    params.add_(along, player.sign * self._weights_of(group)[2] * group["lr"])
            _forward_backward(player, gradient)
            for group, _, _ in player.parts(gradient):
                group.update(elapsed=self._elapsed(group) + float(group["lr"]), last_lr=float(group["lr"]))


def _normal(player: Player) -> Vector:
    normal = player.buffer("normal", zeros=True)
    for group, params, tensors in player.parts(normal):
        last_lr = group.get("last_lr") if player.memory["steps"] else None
        if last_lr is not None and not is_comparable(group["lr"], last_lr, params[0].dtype):
            tensors.mul_(0.0)
    return normal


def _forward_backward(player: Player, gradient: Vector) -> None:
    """A proximal gradient step that records the subgradient it used, signed like the player's gradient."""
    player.push(player.params, gradient)
    if player.constrained:
        normal = player.buffer("normal", zeros=True).copy_(player.params)
        normal.add_(player.project(player.params), -1.0)
        for group, _, tensors in player.parts(normal):
            tensors.mul_(-player.sign / group["lr"] if group["lr"] else 0.0)


class ExtraAnchoredGradient(_Anchored):
    r"""Extra anchored gradient with proximal terms. With :math:`b = 2/(t + 3)` and n the last subgradient:

    .. math:: c = z + b (z_0 - z), \qquad z \gets \mathrm{prox}\big(c - \eta F(c - \eta (F(z) + n))\big)

    Two closure calls a step, one of them possibly outside the constraints. The first step takes a third,
    for the proximal gradient step that gives z₀. With :math:`\eta = 1/(\sqrt5 L)`, after T steps
    :math:`\|F(z) + n\|^2 \le 288 L^2 \|z_\text{start} - z^*\|^2 / (T + 1)^2`. The arguments are those of :class:`Pair`.

    Reference: :cite:t:`kovalev2022`, Algorithm 3; :cite:t:`yoon2021`.
    """

    extrapolates = False  # because of the first step's third pass

    def _weights(self, age: float) -> tuple[float, float, float]:
        return 2 / (age + 3), 1.0, 0.0

    @property
    def oracle_calls(self) -> int:  # type: ignore[override]
        return 2 if self.steps else 3

    def _step(self, oracle: Oracle) -> None:
        if self.steps > 0:
            super()._step(oracle)
            return
        for player, gradient in zip(self.players, oracle.both()):
            player.save()
            _forward_backward(player, gradient)
        # The iteration proper needs its own starting point, and a failure still has to undo both parts.
        starts = [player.save().clone() for player in self.players]
        try:
            for player in self.players:
                player.save().copy_(player.params)
            super()._step(oracle)
        finally:
            for player, start in zip(self.players, starts):
                player.save().copy_(start)


class FastExtraGradient(_Anchored):
    r"""Fast extragradient. With :math:`b = 1/(k + 1)` and :math:`c = z + b (z_0 - z)`:

    .. math:: w = c - (1 - b)(\eta + 2\rho) F(z), \qquad z \gets c - \eta F(w) - 2\rho (1 - b) F(z)

    Two closure calls a step. With :math:`\eta = 1/L` on a monotone game, :math:`\|F(z)\| \le 2L \|z_0 - z^*\| / k`.
    With constraints, F(z) includes the last proximal step's subgradient and w may be infeasible.

    Args:
        rho: the game's comonotonicity: 0 if monotone, and down to ``−lr/2`` for some that are not.
            With several step sizes, it is scaled with each relative to ``lr``.

    Reference: :cite:t:`lee2021`.
    """

    def __init__(
        self,
        primal: Params,
        dual: Params,
        lr: float,
        dual_lr: float | None = None,
        rho: float = 0.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(primal, dual, lr, dual_lr, **options)
        self.relative_rho = rho and number("rho", rho, -lr / 2, above=True) / positive("lr", lr)

    def _weights(self, age: float) -> tuple[float, float, float]:
        pull = 1 / (age + 1)
        return pull, (1 - pull) * (1 + 2 * self.relative_rho), 2 * self.relative_rho * (1 - pull)
