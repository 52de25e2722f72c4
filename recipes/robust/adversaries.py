"""How each method of robust training perturbs a batch. Adding one is a class and a row in ``ADVERSARIES``."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import torch_minimax as tm
from torch_minimax.errors import ChangedInputsWarning

from ..models.threshold import margin
from ..runtime.building import build
from ..runtime.devices import memory_of
from ..schemas.classifiers import AdversarialTraining, Augment
from .accuracy import rank_and_count

#: From the clean images, what the loss needs of them: None, the images themselves, or their logits for TRADES.
CleanPass = Callable[[Tensor], Tensor | None]


class Adversary:
    """Natural training, which only augments."""

    #: Its ascent steps before the model's, if it is a player. The model's own pass gives it one more.
    dual_steps = 0
    #: Passes that it makes on each batch by itself.
    attack_passes = 0
    #: Steps in a row that the model takes on each batch.
    replays = 1
    #: A graph may hold the step, so the radius may be a tensor, and nothing may wait for the device.
    capturable = False

    def __init__(self, config: AdversarialTraining, model: nn.Module) -> None:
        self.config, self.model, self.augment = config, model, augmentation(config.augment)

    def make_player(self, shape: torch.Size, device: torch.device) -> tm.PerturbationPlayer | None:
        """The dual player for training images of ``shape``, if the method has one."""
        return None

    @classmethod
    def is_player(cls) -> bool:
        return cls.make_player is not Adversary.make_player

    def perturb(self, batch: Any, radius: float, clean_pass: CleanPass) -> tuple[Tensor, Tensor | None]:
        """The images to train on, and what ``clean_pass`` returned."""
        return self.augmented(batch[1]), None

    def arranged(self, batch: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """Once for all the ``replays`` of a batch."""
        return batch

    def augmented(self, images: Tensor) -> Tensor:
        return images if self.augment is None else self.augment(images)


class SingleLoop(Adversary):
    """Keeps a perturbation for each example."""

    def make_player(self, shape: torch.Size, device: torch.device) -> tm.PerturbationPlayer:
        config, settings = self.config, self.config.single_loop
        self.dual_steps = settings.dual_steps
        self.player = tm.PerturbationPlayer(
            shape[0],
            shape[1:],
            config.epsilon * config.train_radius,
            lr=settings.step * config.epsilon,
            norm=config.norm,
            augment=self.augment,
            reset=settings.reset,
            dtype=getattr(torch, settings.table_dtype),
            device="cpu" if settings.table_on_host else device,
        )
        return self.player

    def perturb(self, batch: Any, radius: float, clean_pass: CleanPass) -> tuple[Tensor, Tensor | None]:
        self.player.epsilon = radius
        perturbed = self.player.visit(batch[0], batch[1])
        return perturbed, None if self.config.loss == "cross_entropy" else clean_pass(self.player.clean(perturbed))


class Free(Adversary):
    """Shafahi et al. (2019): replays each batch, and hands its perturbations on to the next batch's examples."""

    def __init__(self, config: AdversarialTraining, model: nn.Module) -> None:
        super().__init__(config, model)
        self.replays = config.free.replays

    def make_player(self, shape: torch.Size, device: torch.device) -> tm.PerturbationPlayer:
        config, radius = self.config, self.config.epsilon * self.config.train_radius
        places = config.batch_size + rank_and_count()[1] - 1 if config.priority else config.batch_size  # equal shares
        self.player = tm.PerturbationPlayer(places, shape[1:], radius, radius, norm=config.norm, device=device)
        return self.player

    def arranged(self, batch: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        return batch[0], self.augmented(batch[1]), batch[2]

    def perturb(self, batch: Any, radius: float, clean_pass: CleanPass) -> tuple[Tensor, Tensor | None]:
        self.player.epsilon, (rank, ranks) = radius, rank_and_count()
        places = rank + ranks * torch.arange(len(batch[0]), device=batch[0].device)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ChangedInputsWarning)  # which is this method's way
            perturbed = self.player.visit(places, batch[1])
        return perturbed, clean_pass(batch[1])


class FromScratch(Adversary):
    """Attacks each batch anew. Under TRADES it pushes away from the clean probabilities, not from the labels."""

    attack_passes = 1

    def perturb(self, batch: Any, radius: float, clean_pass: CleanPass) -> tuple[Tensor, Tensor | None]:
        clean, labels = clean_pass(images := self.augmented(batch[1])), batch[2]
        if clean is not None and self.config.loss == "trades":
            labels = clean.float().softmax(dim=1)
        return self.attack(images, labels, radius), clean

    def attack(self, images: Tensor, labels: Tensor, radius: float) -> Tensor:
        raise NotImplementedError


class PGD(FromScratch):
    """Madry et al. (2018)."""

    def __init__(self, config: AdversarialTraining, model: nn.Module) -> None:
        super().__init__(config, model)
        self.attack_passes, self.step = config.pgd.steps, config.pgd.step

    def attack(self, images: Tensor, labels: Tensor, radius: float) -> Tensor:
        start = images + 0.001 * torch.randn_like(images) if labels.is_floating_point() else None  # as TRADES does
        step_size = None if self.step is None else self.step * radius
        attack = tm.PGD(radius, self.attack_passes, step_size, norm=self.config.norm, capturable=self.capturable)
        return attack(self.model, images, labels, start)


class FGSM(FromScratch):
    """Wong, Rice and Kolter (2020)."""

    def attack(self, images: Tensor, labels: Tensor, radius: float) -> Tensor:
        attack = tm.FGSM(radius, norm=self.config.norm, random_start=True, capturable=self.capturable)
        return attack(self.model, images, labels)


class NoiseFGSM(FromScratch):
    """De Jorge et al. (2022): noise of twice the radius, then one step, and no projection back to the ball."""

    def __init__(self, config: AdversarialTraining, model: nn.Module) -> None:
        super().__init__(config, model)
        # Noise that crosses a threshold everywhere leaves nothing to learn.
        full, most = config.epsilon * config.train_radius, margin(model) / 2 - 0.005
        self.share = most / full if full > most else 1.0

    def attack(self, images: Tensor, labels: Tensor, radius: float) -> Tensor:
        radius = radius * self.share
        noisy = (images + 2 * radius * torch.empty_like(images).uniform_(-1, 1)).clamp_(0, 1)
        return tm.FGSM(radius, capturable=self.capturable)(self.model, noisy, labels)


ADVERSARIES: dict[str, type[Adversary]] = {
    "single_loop": SingleLoop,
    "pgd": PGD,
    "fgsm": FGSM,
    "n_fgsm": NoiseFGSM,
    "free": Free,
    "natural": Adversary,
}


def augmentation(settings: Augment) -> Callable[[Tensor], Tensor] | None:
    """The crop and flip, then the user's own transform. None if there is nothing to do."""
    stages = [tm.CropFlip(settings.padding, settings.flip)] if settings.padding or settings.flip else []
    stages += [build(settings.transform)] if settings.transform else []
    if len(stages) == 1:  # unwrapped, as the player has a quicker way with a CropFlip
        return stages[0]
    return partial(_in_turn, stages) if stages else None


def _in_turn(stages: list[Any], images: Tensor) -> Tensor:
    for stage in stages:
        images = stage(images)
    return images


def require_room_for_table(shape: torch.Size, dtype: torch.dtype, device: torch.device | str = "cpu") -> None:
    """Images can be streamed, but kept perturbations cannot. Saying so beats being killed for memory."""
    device = torch.device(device)
    needed, memory = math.prod(shape) * dtype.itemsize, memory_of(device)
    if memory is not None and needed > 0.8 * memory:
        place, way = ("this machine", "") if device.type == "cpu" else (device, "single_loop.table_on_host=true, ")
        raise ValueError(
            f"single_loop keeps {needed / 1e9:.1f} GB of perturbations, and {place} has {memory / 1e9:.1f}. "
            f"Use {way}single_loop.table_dtype=float16, a smaller data.size or train_size, or method=n_fgsm"
        )
