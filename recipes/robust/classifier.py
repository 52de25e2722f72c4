"""The Lightning module of robust training."""

import math
from collections.abc import Sequence
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor, nn

import torch_minimax as tm
from torch_minimax.lightning import MinimaxModule

from ..data.images import Split
from ..models.classifiers import logits
from ..runtime.run import Run
from ..schemas.classifiers import AdversarialTraining
from ..training.kept import KeptWeights, fresh_statistics
from ..training.loop import ImageTraining, ramp
from .accuracy import accuracy, pgd, rank_and_count
from .adversaries import ADVERSARIES
from .optimizers import groups_and_base, lr_share
from .own_loss import OwnLoss

#: The most batches from which an average's BatchNorm statistics are taken.
_STATISTICS_BATCHES = 50


class RobustClassifier(ImageTraining):
    """All methods share the loss, the optimizer and both warm-ups. Only the adversary differs.

    Lightning takes its ordinary step, unless there is a dual player: then this makes a ``MinimaxModule``.
    """

    settings: AdversarialTraining

    def __new__(cls, run: Any = None, method: str = "natural", *args: Any, **kwargs: Any) -> Any:
        is_game = ADVERSARIES[method].is_player() or (
            run is not None and AdversarialTraining.of(run.config).worst_class
        )
        return super().__new__(cls if cls is not RobustClassifier else _RobustGame if is_game else _RobustAlone)

    def __init__(
        self,
        run: Run,
        method: str,
        model: nn.Module,
        train: Split,
        held_out: Split,
        seed: int | None = None,
        head: Sequence[nn.Parameter] = (),
    ) -> None:
        """``head`` holds the untrained parameters of a model that is otherwise pretrained."""
        super().__init__(run, train, run.seed if seed is None else seed)
        self.settings = AdversarialTraining.of(run.config)
        self.method, self.model, self.held_out, self.head = method, model, held_out, list(head)
        self.radius = self.settings.epsilon * self.settings.train_radius
        self.adversary = ADVERSARIES[method](self.settings, model)
        self.replays = self.adversary.replays
        self.weight_radius = self.settings.weight_radius if method == "single_loop" else 0.0
        self.kept = KeptWeights(model, self.settings.keep, self.settings.average_decay)
        self.own_loss = OwnLoss(self.settings.loss, self.settings.worst_class) if self.settings.has_own_loss else None
        if self.settings.priority and method != "natural":
            self.sampler = tm.PrioritySampler(len(train.labels), seed=self.seed)
        self.classes = None
        if self.settings.worst_class:
            self.classes = tm.GroupWeights(int(train.labels.max()) + 1, **self.settings.class_weights)

    def configure_optimizers(self) -> Any:
        settings, adversary = self.settings, self.adversary
        groups, base = groups_and_base(settings, self.model, self.head)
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

    def arranged(self, batch: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        return self.adversary.arranged(batch)

    def prepare_batch(self, batch: Any) -> tuple[Tensor, ...]:
        """The rows, their perturbed images, their labels and, if the loss needs it, what :meth:`_clean_pass` gave."""
        radius = self.radius * ramp(self.progress(), self.settings.epsilon_warmup)
        self.images_passed += self.adversary.attack_passes * len(batch[2]) * (self.radius > 0)
        self.adversary.capturable = self.capturable
        perturbed, clean = self.adversary.perturb(batch, radius, self._clean_pass)
        return (batch[0], perturbed, batch[2]) if clean is None else (batch[0], perturbed, batch[2], clean)

    def _clean_pass(self, images: Tensor) -> Tensor | None:
        if self.settings.loss != "trades":
            return images if self.own_loss else None
        return images if self.weight_radius else self._logits(images)  # weights that move need a pass each time

    def _logits(self, images: Tensor) -> Tensor:
        self.images_passed += len(images)
        return logits(self.model, images)

    def _count(self, model: nn.Module, args: tuple[Any, ...], named: dict[str, Any]) -> None:
        """Only the user's loss knows how often it calls the model."""
        self.images_passed += len((*args, *named.values())[0])

    def objective(self, batch: Any) -> Tensor:
        rows, images, labels, *clean = batch
        if self.own_loss:
            with self.model.register_forward_pre_hook(self._count, with_kwargs=True):
                losses = self.own_loss(self.model, clean[0] if clean else images, images, labels)
        elif clean:
            reference = self._logits(clean[0]) if self.weight_radius else clean[0]
            losses = tm.trades_loss(reference, self._logits(images), labels, self.settings.trades_beta, "none")
        else:
            losses = nn.functional.cross_entropy(self._logits(images), labels, reduction="none")
        if self.sampler is not None:
            self.sampler(losses.expand(rows.shape), rows, "none")  # The user's loss may be a mean.
        return losses.mean() if self.classes is None else self.classes(losses, labels)

    def measure(self) -> dict[str, float]:
        attack = pgd(self.settings.epsilon, self.settings.norm, self.settings.watch_steps)
        robust = accuracy(self.model, self.held_out, attack)
        if self.method != "natural" and collapsed([*(row["held_out_robust"] for row in self.history), robust]):
            self.run.say(
                f"\n{self.method}: robust accuracy on held-out training images collapsed to {robust:.1%} in epoch "
                f"{self.current_epoch + 1} (catastrophic overfitting). Try a longer epsilon_warmup or a lower lr."
            )
        return {"held_out_clean": accuracy(self.model, self.held_out), "held_out_robust": robust}

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.kept.after_step(self.global_step, self.total_steps)
        super().on_train_batch_end(outputs, batch, batch_idx)

    def after_epoch(self, record: dict[str, float]) -> None:
        self.kept.after_epoch(int(record["epoch"]), (record["held_out_robust"], record["held_out_clean"]))

    def with_kept(self, which: str, model: nn.Module) -> nn.Module:
        """After training: ``model``, which is built as this one was, with the ``best`` or ``average`` weights."""
        model.to(self.device).float().load_state_dict(self.kept.weights(which))
        if which == "average":
            with fresh_statistics(model) as has_statistics, tm.robust.seeded(self.seed, self.device):
                if has_statistics:
                    self._show_training_batches(model)
        return model.eval()

    def _show_training_batches(self, model: nn.Module) -> None:
        """Attacked and augmented, and through the loss's own passes, since the weights were fitted to such inputs."""
        size = len(self.train_split.labels)
        batches = math.ceil(size / self.settings.batch_size) * rank_and_count()[1]
        attack = tm.FGSM(self.radius, norm=self.settings.norm, random_start=True)
        for rows in torch.arange(size).tensor_split(batches)[:_STATISTICS_BATCHES]:
            images, labels = self.train_split.take(rows).to(self.device)
            clean = self.adversary.augmented(images)
            perturbed = clean if self.method == "natural" else attack(self.model, clean, labels)
            if self.own_loss:
                self.own_loss(model, clean, perturbed, labels)
                continue
            with torch.no_grad():
                for inputs in (clean, perturbed) if self.settings.loss == "trades" else (perturbed,):
                    model(inputs.clone())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["kept"] = self.kept.state

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.kept.state = checkpoint.get("kept", self.kept.state)
        if checkpoint["optimizer_states"][0]["algorithm"] == "GDA":
            _drop_idle_dual(checkpoint["optimizer_states"][0], checkpoint["lr_schedulers"][0])


class _OnePlayer(pl.LightningModule):
    def training_step(self: Any, batch: Any, batch_idx: int = 0) -> Tensor:
        loss = self.objective(self.prepare_batch(batch))
        self.log("objective", loss.detach().float(), batch_size=1)
        return loss


class _RobustAlone(RobustClassifier, _OnePlayer):
    pass


class _RobustGame(RobustClassifier, MinimaxModule):
    pass


def _drop_idle_dual(optimizer: dict[str, Any], schedule: dict[str, Any]) -> None:
    """In run folders of format 1, the baselines' optimizer is a pair whose dual does nothing."""
    optimizer.update(algorithm="Player", players=optimizer["players"][:1], param_groups=optimizer["param_groups"][:1])
    schedule.update({key: schedule[key][:1] for key in ("base_lrs", "_last_lr", "lr_lambdas")})


def collapsed(robust: list[float]) -> bool:
    """Whether the latest accuracy is under half of a best that was clearly above zero."""
    return bool(robust) and max(robust) >= 0.2 and robust[-1] < max(robust) / 2
