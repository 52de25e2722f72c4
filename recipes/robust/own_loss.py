"""The user's own training loss, which ``loss=`` names by its import path."""

import inspect
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from ..runtime.building import imported

_ARGUMENTS = "model", "clean", "perturbed", "labels"


class OwnLoss:
    """Calls a function of ``(model, clean, perturbed, labels)``, and refuses an answer that is no loss.

    With ``per_example`` the mean will not do.
    """

    def __init__(self, path: str, per_example: bool = False) -> None:
        self.name, self.function, self.per_example = f"loss={path}", imported("loss", path), per_example
        try:
            inspect.signature(self.function).bind(*_ARGUMENTS)
        except TypeError as error:
            raise ValueError(f"{self.name} must be a function of ({', '.join(_ARGUMENTS)}): {error}") from error

    def __call__(self, model: nn.Module, clean: Tensor, perturbed: Tensor, labels: Tensor) -> Tensor:
        try:
            loss = self.function(model, clean, perturbed, labels)
        except (TypeError, ValueError) as error:  # The command shows these without their traceback.
            raise ValueError(f"{self.name} raised {type(error).__name__}: {error}") from error
        if not isinstance(loss, Tensor) or loss.shape not in ((), labels.shape):
            found = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else f"a {type(loss).__name__}"
            raise ValueError(
                f"{self.name} must return a tensor with a loss for each example, of shape {tuple(labels.shape)}, "
                f"or with their mean; it returned {found}"
            )
        if not loss.requires_grad:
            raise ValueError(f"{self.name} returned a loss with no gradient: look for detach, item, argmax or no_grad")
        if self.per_example and not loss.ndim:
            raise ValueError(
                f"worst_class=true weights each example's loss, but {self.name} returns their mean: "
                "use reduction='none'"
            )
        return loss

    def notes_on_a_batch(self, model: nn.Module, images: Tensor, labels: Tensor, players: list[str]) -> Iterator[str]:
        """Try it before anything is trained, on a model that is not kept. ``players`` are methods that ascend it."""
        perturbed = images.clone().requires_grad_()
        loss = self(model, images, perturbed.clone(), labels).sum()
        weights = [each for each in model.parameters() if each.requires_grad]
        of_inputs, *of_weights = torch.autograd.grad(loss, [perturbed, *weights], allow_unused=True)
        if all(each is None for each in of_weights):
            raise ValueError(f"{self.name} has no gradient with respect to the model's weights")
        if of_inputs is None:
            fault = f"{self.name} has no gradient with respect to the perturbed images"
            if players:
                raise ValueError(f"{fault}, so the adversary of method={players[0]} cannot ascend it")
            yield f"Note: {fault}. If it does not read them, every method is natural training"
