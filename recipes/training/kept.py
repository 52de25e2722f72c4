"""The weights that a training keeps beside its last: those of its best epoch, and their moving average."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

#: Without a decay of the user's, the average looks back over about this share of the training steps.
_SPAN = 0.25


class KeptWeights:
    """Follows ``model`` through training. Of ``best`` and ``average`` it keeps those in ``wanted``."""

    def __init__(self, model: nn.Module, wanted: Collection[str], decay: float | None = None) -> None:
        self.model, self.wanted, self.decay = model, wanted, decay
        #: Tensors and primitives only, for the checkpoint.
        self.state: dict[str, Any] = {"steps": 0, "best_epoch": 0, "best_score": [], "best": {}, "average": {}}

    def after_step(self, step: int, total_steps: int) -> None:
        """``step`` counts the optimizer's steps, so it stands still while batches accumulate."""
        if "average" not in self.wanted or step == self.state["steps"]:
            return
        self.state["steps"], average, weights = step, self.state["average"], self._trained()
        decay = max(0.0, 1 - 1 / (_SPAN * total_steps)) if self.decay is None else self.decay
        # In half precision a small share would be rounded away.
        wide = [each.to(torch.promote_types(each.dtype, torch.float32)) for each in weights.values()]
        for name, each in zip(weights, wide):  # A checkpoint's tensors come back on the CPU.
            average[name] = average[name].to(each.device) if name in average else each.clone()
        # Adam's correction makes the shares sum to 1, so a long decay does not keep the untrained weights.
        torch._foreach_lerp_([average[name] for name in weights], wide, (1 - decay) / (1 - decay**step))

    def after_epoch(self, epoch: int, score: Sequence[float]) -> None:
        """A later entry of ``score`` breaks a tie in an earlier one."""
        if "best" in self.wanted and list(score) > self.state["best_score"]:
            weights = {name: each.to("cpu", copy=True) for name, each in self.model.state_dict().items()}
            self.state |= {"best_epoch": epoch, "best_score": list(score), "best": weights}

    def weights(self, which: str) -> dict[str, Tensor]:
        """A whole state dict. What has not been kept, as after divergence in the first epoch, is the last."""
        return self.model.state_dict() | self.state[which]

    def _trained(self) -> dict[str, Tensor]:
        """Tied weights appear under each of their names, or loading the last of those would undo the others."""
        entries = self.model.state_dict(keep_vars=True).items()
        return {name: each.detach() for name, each in entries if each.requires_grad}


@contextmanager
def fresh_statistics(model: nn.Module) -> Iterator[bool]:
    """BatchNorm layers in train mode end with the plain mean of the block's batches. Yields whether there are any.

    ``torch.optim.swa_utils.update_bn`` would also reset the layers that the user keeps in eval mode.
    """
    layers = [each for each in model.modules() if isinstance(each, _BatchNorm)]
    momenta = {each: each.momentum for each in layers if each.training and each.track_running_stats}
    for layer in momenta:
        layer.reset_running_stats()
        layer.momentum = None
    try:
        yield bool(momenta)
    finally:
        for layer, momentum in momenta.items():
            layer.momentum = momentum
