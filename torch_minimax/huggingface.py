"""Training under Hugging Face's Trainer. transformers is optional, and only this module imports it."""

from typing import Any

import torch
from torch import Tensor, nn

from .errors import NoEffectWarning, StateWarning, UnsupportedError, warn
from .pair import Pair
from .robust import FreeLB

try:
    from transformers import Trainer
except ImportError as error:
    raise ImportError("MinimaxTrainer needs Hugging Face's libraries: pip install transformers accelerate") from error


class MinimaxTrainer(Trainer):
    """A ``Trainer`` for adversarial training on token embeddings, for a pair as its optimizer, or for both.

    Accumulation, mixed precision and ``resume_from_checkpoint`` work as usual, and so does overriding ``compute_loss``.
    A checkpoint also holds the pair's tensors that are not the model's, such as group weights.

    Args:
        adversary: ``tm.FGM`` or ``tm.FreeLB``, which perturbs the output of ``model.get_input_embeddings()``.
        optimizers: ``(pair, scheduler or None)``, where the pair can step on ``.grad``. ``create_optimizer`` may make
            the pair instead. The default scheduler scales both players' steps; one on ``pair.primal`` spares the dual.
    """

    #: The pair itself; ``optimizer`` becomes Accelerate's wrapper.
    game: Pair | None = None

    def __init__(self, *args: Any, adversary: FreeLB | None = None, **options: Any) -> None:
        if not (adversary is None or isinstance(adversary, FreeLB)):
            raise TypeError(f"adversary must be tm.FGM(...) or tm.FreeLB(...), got {adversary!r}")
        super().__init__(*args, **options)
        self.adversary = adversary
        if adversary is not None and self.args.torch_compile:
            warn("torch_compile has no effect on training with an adversary, whose passes run eagerly", NoEffectWarning)

    @property
    def optimizer(self) -> Any:
        return self._optimizer

    @optimizer.setter
    def optimizer(self, optimizer: Any) -> None:
        # Every way to give the Trainer an optimizer ends here, before a checkpoint is loaded into it.
        game, before = _pair_in(optimizer), _pair_in(vars(self).get("_optimizer"))
        if game is not None and game is not before:
            if not game.simultaneous:
                raise UnsupportedError(
                    f"Trainer takes one gradient a step, and {game.name} needs more: use GDA or OptimisticGDA"
                )
            _checkpoint_tensors_beside(self.model, game)
        if game is not before:
            self.game = game
        self._optimizer = optimizer

    def training_step(self, model: nn.Module, inputs: Any, *args: Any, **options: Any) -> Tensor:
        if self.game is not None and not self.game.tracks(model):
            self.game.track_buffers(model)
        stock_step, adversary = super().training_step, self.adversary
        if adversary is None:
            return stock_step(model, inputs, *args, **options)
        # On the instance, so that it goes around a subclass's own compute_loss.
        compute_loss: Any = self.compute_loss
        own = vars(self).get("compute_loss")
        vars(self)["compute_loss"] = lambda *given, **named: adversary.share * compute_loss(*given, **named)
        try:
            embedding: Any = self.accelerator.unwrap_model(model).get_input_embeddings()
            mask = inputs.get("attention_mask")
            return adversary.run(embedding, lambda: stock_step(model, dict(inputs), *args, **options), mask, inputs)
        finally:
            del vars(self)["compute_loss"]
            if own is not None:
                vars(self)["compute_loss"] = own


def _pair_in(optimizer: Any) -> Pair | None:
    while optimizer is not None and not isinstance(optimizer, Pair):
        optimizer = vars(optimizer).get("optimizer")
    return optimizer


def _checkpoint_tensors_beside(model: Any, game: Pair) -> None:
    loaded: list[Tensor] = []

    def beside() -> list[Tensor]:
        in_model = set(model.parameters())
        return [param for group in game.param_groups for param in group["params"] if param not in in_model]

    def save(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
        return saved | {"tensors": [tensor.detach() for tensor in beside()]}

    def read(_: Any, saved: dict[str, Any]) -> None:
        loaded[:] = saved.get("tensors", ())

    @torch.no_grad()
    def write(_: Any) -> None:
        if len(loaded) != len(tensors := beside()):
            warn("the checkpoint lacks the pair's tensors outside the model, so they stay as they are", StateWarning)
            return
        for tensor, value in zip(tensors, loaded):
            tensor.copy_(value)

    game.register_state_dict_post_hook(save)
    game.register_load_state_dict_pre_hook(read)
    game.register_load_state_dict_post_hook(write)
