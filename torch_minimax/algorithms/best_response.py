"""Alternating best response, for weakly coupled games."""

import math
from itertools import islice

from ..constants import Moduli
from ..flat import FlatGame, NestedPair, Point
from ..flat.game import length
from ..flat.inner import accelerated
from ..flat.pair import State


class AlternatingBestResponse(NestedPair):
    """Each player in turn solves its own problem by accelerated gradient. One step is one such sweep.

    It is optimal, up to logarithms, when the coupling is weak, and can diverge when it is not.

    Args:
        constants: all five, with ``L_xy <= √(mu_x·mu_y)/2``, or in practical mode ``L_xy < √(mu_x·mu_y)``.
        mode: ``"theory"`` gives each response ``2√κ·log(24κ)`` iterations. ``"practical"`` stops it once
            its residual has fallen enough for the sweep to contract.

    Reference: :cite:t:`wang2020`, Algorithm 1, in its constrained form.
    """

    keeps_iterate = False

    def _require(self, moduli: Moduli) -> None:
        super()._require(moduli)
        ratio = coupling_ratio(moduli)
        if ratio >= 1 or (ratio > 0.5 and not self.practical):
            raise ValueError(
                f"{self.name} needs L_xy {'<' if self.practical else '<= 0.5 *'} sqrt(mu_x * mu_y), but L_xy is "
                f"{ratio:.3g} times that root; ProximalBestResponse takes any coupling"
            )

    def _advance(self, game: FlatGame, state: State) -> None:
        game.write(sweep(game, game.read(), game.moduli, self.practical))


def coupling_ratio(moduli: Moduli) -> float:
    return moduli.coupling / math.sqrt(moduli.mu[0] * moduli.mu[1])


def sweep(game: FlatGame, point: Point, moduli: Moduli, practical: bool) -> Point:
    """One approximate best response by each side."""
    # Cutting a residual by this factor outweighs what the move adds to the opponent's.
    ratio = coupling_ratio(moduli)
    reduction = (1 - ratio) / (1 + ratio)
    for side in (0, 1):
        mu, L = moduli.mu[side], moduli.L[side]
        limit = 1 + math.ceil(2 * math.sqrt(L / mu) * math.log(24 * L / mu))
        target = None
        for response, step in islice(accelerated(game, point, side, mu, L), limit):
            if practical:
                if target is None:
                    target = max(min(reduction, 0.5) * length(step), game.precision * length(response))
                # The step contracts the residual behind it by at least 1 − μ/L.
                if (1 - mu / L) * length(step) <= target:
                    break
        point = point.with_side(side, response)
    return point
