"""Nesterov's dual extrapolation."""

from typing_extensions import Unpack

from ..errors import number
from ..pair import Options, Oracle, Pair
from ..players.player import Params, apply_prox


class DualExtrapolation(Pair):
    r"""Extragradient from the sum S of all past gradients instead of from the last point:

    .. math:: u = P(z_0 - \eta S), \qquad w = P(u - \eta F(u)), \qquad S \gets S + F(w)

    Two closure calls a step. The parameters hold w; the O(1/T) guarantee, for :math:`\eta \le 1/L`, is for its
    average, so pass ``average="uniform"``.

    Args:
        mu: the game's strong monotonicity. If positive, this is the weighted form with a linear rate:
            the unprojected point m behind u follows ``m ← (m + lr·(mu·w − F(w))) / (1 + lr·mu)``.

    Reference: :cite:t:`nesterov2007`; :cite:t:`nesterov2006`.
    """

    refuses = frozenset({"base", "entropy"})
    dense = keeps_iterate = True
    oracle_calls = 2

    def __init__(
        self,
        primal: Params,
        dual: Params,
        lr: float,
        dual_lr: float | None = None,
        mu: float = 0.0,
        **options: Unpack[Options],
    ) -> None:
        self.mu = number("mu", mu)
        super().__init__(primal, dual, lr, dual_lr, **options)

    def _step(self, oracle: Oracle) -> None:
        for player in self.players:
            player.save()
            player.params.copy_(player.buffer("model", wide=True))
            if player.constrained:
                for group, params, _ in player.parts(player.params):
                    if group["constraint"] is not None:
                        # A penalty counts once for each gradient in the sum, with the same weights.
                        apply_prox(group, params, group.get("total_weight", 0.0))
        for player, gradient in zip(self.players, oracle.both()):
            player.descend(gradient)
        del gradient  # so that it is not held during the next pass
        for player, gradient in zip(self.players, oracle.both()):
            for group, params, grads in player.parts(gradient):
                lr, model = group["lr"], player.buffer("model", params)
                keep = 1 / (1 + lr * self.mu)
                if self.mu:
                    model.lerp_(params, 1 - keep)
                model.add_(grads, player.sign * lr * keep)
                group["total_weight"] = (group.get("total_weight", 0.0) + lr) * keep
            if not all(group["lr"] for group in player.param_groups):
                for group, params, start in player.parts(player.save()):
                    if not group["lr"]:  # w would still go from the last w to u
                        params.copy_(start)
