"""The base class of adversaries that bring their own variables and their own rule.

Their variables are not tensors of the user's, so ``param_groups`` may be empty, and each keeps its own way back in
``save`` and ``restore``.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ..errors import NonFiniteError, UnsupportedError
from ..tensors.private import steps_on_overflow
from .player import Player


# If a GradScaler skipped `step`, the batch would stay open, and the ranks that did step would wait for this one.
@steps_on_overflow
class SelfContained(Player):
    """A dual player whose state is in ``memory``, and whose step does not depend on the gradient's scale."""

    self_contained = True

    def __init__(self, lr: float, check_finite: bool, distributed: Any) -> None:
        super().__init__([{"params": []}], lr, maximize=True, check_finite=check_finite)
        self.distributed = distributed

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Ascend ``.grad``, beside a stock optimizer. Under a GradScaler, an overflow only drops the batch."""
        if not hasattr(self, "found_inf"):
            return super().step(closure)
        checks, self.check_finite = self.check_finite, True
        try:
            with suppress(NonFiniteError):
                return super().step(closure)
        finally:
            self.check_finite = checks

    def undo(self) -> None:
        self.restore()
        self.finish_unmoved()

    def back_up(self) -> None:
        self.save(look_ahead=False)

    def finish(self) -> None:
        super().finish()
        self.close_batch()

    def finish_unmoved(self) -> None:
        super().finish_unmoved()
        self.close_batch()

    def close_batch(self) -> None:
        """Let go of what belongs to the present batch. Every step ends with this, however it ends."""

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise UnsupportedError(f"a {self.name} takes no parameter groups: give the pair a list of players")
        super().add_param_group(param_group)
