"""Adversarial training as a single-loop game."""

from typing import Any

from typing_extensions import Unpack

from ..errors import UnsupportedError, count, number
from ..pair import Options, Oracle, Pair
from ..players.groups import Params
from .perturbation import PerturbationPlayer


class AdversarialGDA(Pair):
    """Alternates a model with an adversary that keeps its perturbations from one epoch to the next.

    The adversary takes ``dual_steps`` ascent steps. One more pass then gives the model its gradient and
    the adversary a further step for free, so the default costs two passes where PGD-k costs k + 1.
    Every pass runs the model in its present mode. Given as a module, it keeps statistics from the last one only.

    The kept perturbations are ATTA's idea (Zheng et al., 2020), and the step for free is that of free adversarial
    training (Shafahi et al., 2019).

    Args:
        primal: the model, or its parameters. ``lr``, ``base``, ``constraint``, ``average`` and clipping are its own.
        dual: the adversary. ``dual_lr``, if given, becomes its step.
        dual_steps: ascent steps before the model's. 0 is cheaper but prone to catastrophic overfitting.

    >>> import torch
    >>> model, labels = torch.nn.Linear(4, 2), torch.tensor([0, 1])
    >>> game = AdversarialGDA(model, PerturbationPlayer(10, (4,), epsilon=0.1), lr=0.1)
    >>> inputs = game.dual.visit(torch.tensor([3, 7]), torch.rand(2, 4))
    >>> loss = game.step(lambda: torch.nn.functional.cross_entropy(model(inputs), labels))
    >>> game.grad_evals
    2
    """

    refuses = frozenset({"sharding"})
    steps_alone = True
    dual: PerturbationPlayer

    def __init__(
        self,
        primal: Params,
        dual: PerturbationPlayer,
        lr: float,
        dual_steps: int = 1,
        *,
        dual_lr: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        if not isinstance(dual, PerturbationPlayer):
            raise TypeError(f"dual must be a tm.PerturbationPlayer, got {type(dual)}")
        if options.get("dual_base") or options.get("dual_constraint") or options.get("dual_average"):
            raise UnsupportedError(
                "the PerturbationPlayer has its own step and set: drop dual_base, dual_constraint and dual_average"
            )
        if options.get("dual_max_grad_norm") or options.get("dual_max_grad_value"):
            raise UnsupportedError("the PerturbationPlayer's steps have a fixed length, so there is nothing to clip")
        self.dual_steps, self.dual_rule = count("dual_steps", dual_steps, 0), _ready_made
        super().__init__(primal, dual, lr, **options)  # type: ignore[arg-type]
        if dual_lr is not None:
            dual.param_groups[0]["lr"] = number("dual_lr", dual_lr)
        dual.check_finite, dual.distributed = self.check_finite, self.distributed

    def _step(self, oracle: Oracle) -> None:
        # A failed step closes the adversary's batch without writing it back, so there is nothing to save.
        for _ in range(self.dual_steps):
            self.dual.descend(oracle.dual())
        for player, gradient in zip(self.players, oracle.both()):
            player.descend(gradient)


def _ready_made(player: PerturbationPlayer, **unused: Any) -> PerturbationPlayer:
    return player
