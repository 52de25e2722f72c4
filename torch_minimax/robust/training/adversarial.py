"""Adversarial training in which the adversaries are players, and keep their variables from batch to batch."""

from collections.abc import Sequence
from typing import Any

import torch
from typing_extensions import Unpack

from ...errors import count, number
from ...pair import Options, Oracle, Pair
from ...pair.ready_made import is_ready_made
from ...players import Player
from ...players.groups import Params
from ...tensors.vector import Gradient, Vector, wide_dtype

_WHOLE_STEPS = "weight_radius acts on whole steps: give game.step one closure, or both losses"


class AdversarialGDA(Pair):
    r"""Alternates a model with adversaries, such as one that keeps its perturbations from one epoch to the next.

    The adversaries take ``dual_steps`` ascent steps. One more pass then gives the model its gradient and
    the adversaries a further step for free, so the default costs two passes where PGD-k costs k + 1.
    Every pass runs the model in its present mode. Given as a module, it keeps statistics from the last one only.

    With ``weight_radius`` :math:`r`, the adversaries' last pass also gives the weights' gradient :math:`g`. The
    model's pass is then made with each weight tensor :math:`w` of two or more dimensions at

    .. math:: w + r \, \|w\| \, g / \|g\|

    and the model steps from :math:`w` itself. The forward pass must be inside the closure.

    The kept perturbations are ATTA's idea :cite:p:`zheng2020`, the step for free is that of free adversarial
    training :cite:p:`shafahi2019`, and the weight adversary is AWP's :cite:p:`wu2020`.

    Args:
        primal: the model, or its parameters. ``lr``, ``base``, ``constraint``, ``average`` and clipping are its own.
        dual: a :class:`PerturbationPlayer`, another player such as :class:`GroupWeights`, or a list of players.
        dual_steps: ascent steps before the model's. 0 is cheaper but prone to catastrophic overfitting.
        dual_lr: if given, the step of a lone adversary.
        weight_radius: against robust overfitting on small data. For a warm-up, assign to ``game.weight_radius`` in
            each epoch; a checkpoint does not hold it.

    >>> import torch, torch_minimax as tm
    >>> model, labels = torch.nn.Linear(4, 2), torch.tensor([0, 1])
    >>> game = tm.AdversarialGDA(model, tm.PerturbationPlayer(10, (4,), epsilon=0.1), lr=0.1)
    >>> inputs = game.dual.visit(torch.tensor([3, 7]), torch.rand(2, 4))
    >>> loss = game.step(lambda: torch.nn.functional.cross_entropy(model(inputs), labels))
    >>> game.grad_evals
    2
    """

    refuses = frozenset({"sharding"})
    steps_alone = takes_players = True
    dual: Any
    _weight_radius = 0.0

    def __init__(
        self,
        primal: Params,
        dual: Player | Sequence[Player],
        lr: float,
        dual_steps: int = 1,
        *,
        dual_lr: float | None = None,
        weight_radius: float = 0.0,
        **options: Unpack[Options],
    ) -> None:
        if not is_ready_made(dual):
            raise TypeError(f"dual must be a tm.PerturbationPlayer, another player or a list of them, got {type(dual)}")
        self.dual_steps = count("dual_steps", dual_steps, 0)
        super().__init__(primal, dual, lr, dual_lr, **options)
        self.weight_radius = weight_radius

    @property
    def weight_radius(self) -> float:
        """The radius of each weight tensor's perturbation, over its norm."""
        return self._unwrapped._weight_radius

    @weight_radius.setter
    def weight_radius(self, value: float) -> None:
        if (value := number("weight_radius", value)) and not self.dual_steps:
            raise ValueError("weight_radius takes its gradient from an adversary's pass, so it needs dual_steps >= 1")
        self._unwrapped._weight_radius = value
        if self.primal.step_refusal in (None, _WHOLE_STEPS):
            self.primal.step_refusal = _WHOLE_STEPS if value else None

    @property
    def oracle_calls(self) -> int:  # type: ignore[override]
        return self.dual_steps + 1

    def _step(self, oracle: Oracle) -> None:
        for turn in range(1, self.dual_steps + 1):
            wanted = self.players if self.weight_radius and turn == self.dual_steps else [self.dual]
            gradients = oracle.for_attack(*wanted)
            self.dual.save(look_ahead=False)
            self.dual.descend(gradients.pop())
            if gradients:
                self.primal.save(look_ahead=False)
                _ascend(self.primal.params, gradients.pop(), self.weight_radius)
        gradients = oracle.both()
        self.primal.restore()
        for player, gradient in zip(self.players, gradients):
            player.descend(gradient)


def _ascend(params: Vector, gradient: Gradient, radius: float) -> None:
    moved = [(param, grad.to_dense()) for param, grad in zip(params, gradient) if grad is not None and param.ndim > 1]
    if moved:
        sizes, slopes = (Vector(each).norms() for each in zip(*moved))
        for (param, grad), factor in zip(moved, torch.where(slopes > 0, radius * sizes / slopes, 0.0)):
            param.addcmul_(grad.to(wide_dtype(grad.dtype)), factor.to(param.device))


def _ready_made(player: Player, **unused: Any) -> Player:
    """Older pickles of the pair name this."""
    return player
