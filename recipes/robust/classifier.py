"""The Lightning module of robust training."""

from typing import Any

import torch
from torch import Tensor, nn

import torch_minimax as tm
from torch_minimax.lightning import MinimaxModule

from ..data.images import Split
from ..models.classifiers import logits
from ..runtime.run import Run
from ..schemas.classifiers import AdversarialTraining
from ..training.loop import ImageTraining, ramp
from .accuracy import accuracy, pgd
from .adversaries import ADVERSARIES
from .optimizers import groups_and_base, lr_share


class RobustClassifier(ImageTraining):
    """All methods share the data order, the loss, the optimizer and both warm-ups. Only the adversary differs.

    Lightning takes its ordinary step, unless there is a dual player: then this makes a ``MinimaxModule``.
    """

    settings: AdversarialTraining

    def __new__(cls, run: Any = None, method: str = "natural", *args: Any, **kwargs: Any) -> Any:
        is_game = ADVERSARIES[method].is_player() or (
            run is not None and AdversarialTraining.of(run.config).worst_class
        )
        return super().__new__(_RobustGame if cls is RobustClassifier and is_game else cls)

    def __init__(self, run: Run, method: str, model: nn.Module, train: Split, held_out: Split) -> None:
        super().__init__(run, train, run.seed)
        self.settings = AdversarialTraining.of(run.config)
        self.method, self.model, self.held_out = method, model, held_out
        self.radius = self.settings.epsilon * self.settings.train_radius
        self.adversary = ADVERSARIES[method](self.settings, model)
        self.replays = self.adversary.replays
        self.weight_radius = self.settings.weight_radius if method == "single_loop" else 0.0
        self.classes = None
        if self.settings.worst_class:
            self.classes = tm.GroupWeights(int(train.labels.max()) + 1, **self.settings.class_weights)

    def configure_optimizers(self) -> Any:
        settings, adversary = self.settings, self.adversary
        groups, base = groups_and_base(settings, self.model)
        steps = self.trainer.estimated_stepping_batches
        shares = [lambda k: lr_share(settings, (k + 0.5) / steps)] * len(groups)
        players = adversary.make_player(self.train_split.images.shape, self.device), self.classes
        if duals := [player for player in players if player is not None]:
            optimizer: torch.optim.Optimizer = tm.AdversarialGDA(
                groups,
                duals if duals[1:] else duals[0],
                settings.lr,
                adversary.dual_steps,
                weight_radius=self.weight_radius,
                base=base,
            )
        else:
            optimizer = tm.Player(groups, settings.lr, base=base)
        shares += [lambda k: 1.0] * len(duals)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, shares)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def prepare_batch(self, batch: Any) -> tuple[Tensor, ...]:
        """The perturbed images, their labels and, for TRADES, what :meth:`_clean_pass` gave."""
        radius = self.radius * ramp((self.global_step + 1) / self.total_steps, self.settings.epsilon_warmup)
        self.images_passed += self.adversary.attack_passes * len(batch[2]) * (radius > 0)
        perturbed, clean = self.adversary.perturb(batch, radius, self._clean_pass)
        return (perturbed, batch[2]) if clean is None else (perturbed, batch[2], clean)

    def _clean_pass(self, images: Tensor) -> Tensor | None:
        if self.settings.loss != "trades":
            return None
        return images if self.weight_radius else self._logits(images)  # weights that move need a pass each time

    def _logits(self, images: Tensor) -> Tensor:
        self.images_passed += len(images)
        return logits(self.model, images)

    def objective(self, batch: Any) -> Tensor:
        images, labels, *clean = batch
        reduction = "mean" if self.classes is None else "none"
        if clean:
            reference = self._logits(clean[0]) if self.weight_radius else clean[0]
            loss = tm.trades_loss(reference, self._logits(images), labels, self.settings.trades_beta, reduction)
        else:
            loss = nn.functional.cross_entropy(self._logits(images), labels, reduction=reduction)
        return loss if self.classes is None else self.classes(loss, labels)

    def measure(self) -> dict[str, float]:
        attack = pgd(self.settings.epsilon, self.settings.norm, self.settings.watch_steps)
        robust = accuracy(self.model, self.held_out, attack)
        if self.method != "natural" and collapsed([*(row["held_out_robust"] for row in self.history), robust]):
            self.run.say(
                f"\n{self.method}: robust accuracy on held-out training images collapsed to {robust:.1%} in epoch "
                f"{self.current_epoch + 1} (catastrophic overfitting). Try a longer epsilon_warmup or a lower lr."
            )
        return {"held_out_clean": accuracy(self.model, self.held_out), "held_out_robust": robust}

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        loss = self.objective(self.prepare_batch(batch))
        self.log("objective", loss.detach().float(), batch_size=1)
        return loss

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if checkpoint["optimizer_states"][0]["algorithm"] == "GDA":
            _drop_idle_dual(checkpoint["optimizer_states"][0], checkpoint["lr_schedulers"][0])


class _RobustGame(RobustClassifier, MinimaxModule):
    training_step = MinimaxModule.training_step


def _drop_idle_dual(optimizer: dict[str, Any], schedule: dict[str, Any]) -> None:
    """In run folders of format 1, the baselines' optimizer is a pair whose dual does nothing."""
    optimizer.update(algorithm="Player", players=optimizer["players"][:1], param_groups=optimizer["param_groups"][:1])
    schedule.update({key: schedule[key][:1] for key in ("base_lrs", "_last_lr", "lr_lambdas")})


def collapsed(robust: list[float]) -> bool:
    """Whether the latest accuracy is under half of a best that was clearly above zero."""
    return bool(robust) and max(robust) >= 0.2 and robust[-1] < max(robust) / 2
