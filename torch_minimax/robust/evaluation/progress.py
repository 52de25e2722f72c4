"""The checkpoint of an evaluation: the parts that are done, and the state of the one that is under way."""

import hashlib
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ...errors import StaleCheckpointError
from .report import Evaluation, same_examples
from .storing import read_stored, store
from .trial import Trial

_KIND = "an evaluation's checkpoint"


class Progress:
    """Without a ``path`` it only collects the parts. ``settings`` are all that must be the same to go on."""

    def __init__(self, path: str | Path | None, settings: dict[str, Any]) -> None:
        self.path, self.settings = None if path is None else Path(path), settings
        self.parts: list[Evaluation] = []
        self._marks: list[dict[str, Any]] = []
        self._stored: dict[str, Any] = {"parts": [], "marks": [], "trial": None}
        self._next_write = 0.0
        if self.path is not None and self.path.exists():
            self._stored = read_stored(self.path, _KIND)
            for key in (key for key, value in settings.items() if self._stored["settings"].get(key) != value):
                self._refuse(f"other {key}")

    def resume(self, trial: Trial, signatures: Tensor, modules: list[nn.Module]) -> Evaluation | None:
        """The next part, if it is done. Otherwise ``trial`` gets the state that it had, if any."""
        if self.path is None:
            return None
        # A model that is a bare function has no weights to tell it by, so its answers count too.
        answers = trial.clean_logits.amax(dim=1).nan_to_num(0, 0, 0).cpu() * (not trial.random)
        weights = self._marks[0]["weights"] if self._marks else _digest(modules)
        labels = trial.labels.cpu()
        self._marks.append({"weights": weights, "answers": answers, "labels": labels, "examples": signatures})
        if (number := len(self.parts)) >= len(self._stored["marks"]):
            return None
        was = self._stored["marks"][number]
        if not (torch.equal(was["labels"], labels) and same_examples(was["examples"], signatures)):
            self._refuse("other data, or the same in another order")
        if was["weights"] != weights or not torch.allclose(was["answers"], answers, rtol=1e-3, atol=1e-3):
            self._refuse("another model")
        if number < len(self._stored["parts"]):
            return Evaluation(**self._stored["parts"][number])
        state = _on(trial.labels.device, self._stored["trial"])
        trial.classify.passes = state.pop("passes")
        vars(trial).update(state)
        return None

    def save(self, trial: Trial | None = None, in_any_case: bool = False) -> None:
        """Where writing is slow, it skips some, so that it takes a tenth of the time at most."""
        if self.path is None or len(self.parts) + (trial is not None) <= len(self._stored["parts"]):
            return
        if in_any_case or time.monotonic() >= self._next_write:
            began = time.monotonic()
            state = trial and {key: getattr(trial, key) for key in Trial.STATE} | {"passes": trial.classify.passes}
            parts = [vars(part) for part in self.parts]
            store({"settings": self.settings, "marks": self._marks, "parts": parts, "trial": state}, self.path, _KIND)
            took = time.monotonic() - began
            self._next_write = began + 10 * took * (took > 0.1)

    def _refuse(self, what: str) -> None:
        raise StaleCheckpointError(
            f"{self.path} is the checkpoint of an evaluation with {what}. Delete it, or give another path"
        )


def _digest(modules: list[nn.Module]) -> str:
    digest = hashlib.sha256()
    for tensor in (each for module in modules for each in (*module.parameters(False), *module.buffers(False))):
        if tensor.layout == torch.strided and not tensor.is_quantized:
            digest.update(tensor.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _on(device: torch.device, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _on(device, entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_on(device, entry) for entry in value]
    return value.to(device) if isinstance(value, Tensor) else value
