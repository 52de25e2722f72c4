"""Training a pair with Lightning."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from .pair import Pair


class MinimaxModule(LightningModule):
    """A ``LightningModule`` for a two-player game.

    Write :meth:`objective` and return a pair from ``configure_optimizers``, with schedulers if you like.
    The Trainer's own settings then apply to whole game steps: ``max_steps``, ``accumulate_grad_batches``,
    ``gradient_clip_val`` (to each player, in every pass), ``precision``, DDP and ``ckpt_path``.
    Every ``log_every_n_steps`` it logs ``objective``, ``grad_evals`` and both players' gradient norms.

    The pair takes its own gradients and leaves ``.grad`` empty, so ``on_before_optimizer_step`` is not called.
    """

    def __init__(self) -> None:
        super().__init__()
        self._micro_batches: list[Any] = []
        self._step_is_due = False
        self._last_value: Tensor | None = None

    def objective(self, batch: Any) -> Tensor | tuple[Tensor, Tensor]:
        """f(x, y), or ``(primal_loss, dual_loss)``, on what :meth:`prepare_batch` returned.

        It may run several times in a step, and must not call backward.
        """
        raise NotImplementedError(f"{type(self).__name__} must define objective(self, batch)")

    def prepare_batch(self, batch: Any) -> Any:
        """Work done once per batch, such as drawing noise or making attacks. Returns the objective's batch."""
        return batch

    @property
    def game(self) -> Pair:
        """The pair from ``configure_optimizers``, once training has been set up."""
        optimizers = self.trainer.optimizers
        if len(optimizers) != 1 or not isinstance(optimizers[0], Pair):
            names = [type(optimizer).__name__ for optimizer in optimizers]
            raise TypeError(f"configure_optimizers must return one pair, such as tm.ExtraGradient; got {names}")
        return optimizers[0]

    # Lightning's manual optimization refuses the Trainer's clipping and accumulation and steps no scheduler.
    # So this stays automatic: `optimizer_step` marks the batch that completes a step, `training_step` takes
    # that step under Lightning's autocast and DDP wrappers, and `backward` has nothing left to do.

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Callable[[], Any] | None = None
    ) -> None:
        assert optimizer_closure is not None
        self._step_is_due = True
        try:
            optimizer_closure()
        finally:
            self._step_is_due, self._micro_batches = False, []

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """Returns the objective at the latest game step, which is zero until the first has been taken."""
        self._micro_batches.append(self.prepare_batch(batch))
        if self._step_is_due:
            self._last_value = self._game_step()
        return torch.zeros((), device=self.device) if self._last_value is None else self._last_value

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        pass

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: Any) -> None:
        pass

    def _game_step(self) -> Tensor:
        game, trainer = self.game, self.trainer
        if type(self).configure_gradient_clipping is not LightningModule.configure_gradient_clipping:
            raise TypeError(
                "configure_gradient_clipping is never called: use the pair's max_grad_norm or max_grad_value"
            )
        if trainer.gradient_clip_val:
            by_value = trainer.gradient_clip_algorithm == "value"
            game.clip_gradients(**{"max_value" if by_value else "max_norm": trainer.gradient_clip_val})
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        report = every > 0 and ((self.global_step + 1) % every == 0 or self.global_step == 0 or trainer.is_last_batch)
        game.grad_norms = {} if report else None
        closures = [partial(self.objective, batch) for batch in self._micro_batches]
        value = game.step(closures, scaler=getattr(trainer.precision_plugin, "scaler", None))
        if report:
            self.log("objective", value.float(), prog_bar=True, batch_size=1)
            norms = {f"{role}_grad_norm": norm for role, norm in (game.grad_norms or {}).items()}
            self.log_dict({"grad_evals": float(game.grad_evals), **norms}, batch_size=1)
        return value
