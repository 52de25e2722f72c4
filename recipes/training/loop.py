"""What the recipes that train networks share: batches, the call of the Trainer, and bookkeeping."""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import Tensor, nn

import torch_minimax as tm
from torch_minimax.lightning import MinimaxModule

from ..data.images import ImageData, Split
from ..models.saving import model_record, plain_weights, read_weights_only
from ..runtime.building import as_dict
from ..runtime.devices import memory_of, planned_trainer, trainer_guard
from ..runtime.files import atomic_write
from ..runtime.run import Run
from ..schemas.classifiers import Classifier
from ..schemas.training import TrainerSettings, Training
from .replay import Replaying
from .trainer import build_trainer, checkpoint_name

#: Training images stay on an accelerator if they take no more than this share of its memory.
_DATA_SHARE = 1 / 8


class Batches:
    """Shuffled (indices, images, labels), the last two on the device; each rank takes a share of each.

    Without a sampler, the order depends on the seed and the epoch only, so it is the same for every method.
    """

    def __init__(self, module: ImageTraining) -> None:
        self.module, size = module, len(module.train_split.labels)
        self.count = math.ceil(size / module.settings.batch_size)
        if size // self.count < module.trainer.world_size:
            raise ValueError("batch_size is shared between the devices, so it must be at least their number")

    def __len__(self) -> int:
        return self.count * self.module.replays

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        trainer, device, split = self.module.trainer, self.module.device, self.module.examples
        non_blocking = device.type not in ("cpu", "mps")  # MPS reads the source later, when it may be gone
        for indices in self._rows(trainer.global_rank, trainer.world_size):
            examples = split.take(indices).to(device, non_blocking)
            yield from [self.module.arranged((indices, *examples))] * self.module.replays

    def _rows(self, rank: int, ranks: int) -> Iterator[Tensor]:
        module, labels = self.module, self.module.examples.labels
        if module.sampler is None:
            generator = torch.Generator().manual_seed(derived_seed(module.seed, module.current_epoch))
            order = torch.randperm(len(labels), generator=generator).to(labels.device)
            yield from (batch[rank::ranks] for batch in order.tensor_split(self.count))
            return
        draws, (size, larger) = iter(module.sampler), divmod(len(module.sampler), self.count)
        for place in range(self.count):
            rows = torch.from_numpy(np.fromiter(draws, np.int64, size + (place < larger)))
            yield rows.to(labels.device, non_blocking=labels.device.type not in ("cpu", "mps"))


class ImageTraining(Replaying):
    """Trains on a split, and keeps a record of each epoch that survives a resume."""

    name = ""
    #: Steps in a row on each batch.
    replays = 1
    sampler: tm.PrioritySampler | None = None

    def __init__(self, run: Run, train_split: Split, seed: int) -> None:
        super().__init__()
        self.run, self.config, self.train_split, self.seed = run, run.config, train_split, seed
        self.settings = Training.of(run.config)
        #: The split again, which during training may be a copy on the device.
        self.examples = train_split
        self.history: list[dict[str, float]] = []
        #: What :meth:`measure` found at :meth:`watched_steps`, for curves that are finer than an epoch.
        self.trail: list[dict[str, float]] = []
        self.diverged = False
        self._clock, self._objectives = 0.0, []  # type: float, list[Tensor]
        self._step_seconds = 0.0

    def measure(self) -> dict[str, float]:
        """Metrics for the present weights. The time this takes does not count as training."""
        return {}

    def after_epoch(self, record: dict[str, float]) -> None:
        """Gets the epoch's row of the history, before its checkpoint is written."""

    def watched_steps(self) -> Collection[int]:
        return ()

    def curve(self, x: str, y: str) -> list[tuple[float, float]]:
        """From the watched steps and the epochs' ends together."""
        rows = {row["step"]: row for row in (*self.trail, *self.history) if x in row and y in row}
        return [(rows[step][x], rows[step][y]) for step in sorted(rows)]

    def train_dataloader(self) -> Batches:
        size = 4 * math.prod(self.train_split.images.shape)
        if self.device.type != "cpu" and size <= _DATA_SHARE * (memory_of(self.device) or 0):
            self.examples = self.train_split.to(self.device)
        return Batches(self)

    def free_device_memory(self) -> None:
        """The module and its Trainer refer to each other, so they may outlive the next training's start."""
        self.examples, self.graphs = self.train_split, {}

    def arranged(self, batch: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """Work that all the steps on a batch share."""
        return batch

    def say_how_it_steps(self, how: str) -> None:
        if self.device.type != "cpu":
            self.run.say(f"\n{self.name}: on {self.device}, with the images on {self.examples.labels.device}, {how}")

    def on_train_start(self) -> None:
        super().on_train_start()
        self.total_steps = int(self.trainer.estimated_stepping_batches)
        self._watched = set(self.watched_steps())
        self._watch()
        self.run.estimate.begin(self.total_steps, self.global_step)

    def on_train_epoch_start(self) -> None:
        torch.manual_seed(derived_seed(self.seed, self.current_epoch, self.global_rank))
        self._clock, self._objectives, self.images_passed = time.perf_counter(), [], 0
        self._batch_began = self._clock

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._objectives.append(outputs["loss"])
        if self.run.estimate.is_timing and not self.undecided:
            outputs["loss"].item()  # or the device's time would not count
            self._step_seconds += time.perf_counter() - self._batch_began
            if (batch_idx + 1) % self.trainer.accumulate_grad_batches == 0 or self.trainer.is_last_batch:
                self.run.estimate.stepped(self._step_seconds)
                self._step_seconds = 0.0
        self._watch()
        self._batch_began = time.perf_counter()

    def _watch(self) -> None:
        if self.global_step in self._watched and not (self.trail and self.trail[-1]["step"] == self.global_step):
            counts, paused = self._counts(), time.perf_counter()  # Reading the counts lets the device catch up.
            self.trail.append(counts | self.measure())
            self._clock += time.perf_counter() - paused

    def _counts(self) -> dict[str, float]:
        calls = getattr(self.trainer.optimizers[0], "grad_evals", self.global_step)
        return {"step": self.global_step, "grad_evals": calls}

    def on_train_epoch_end(self) -> None:
        self.require_no_skipped_step()
        # Lightning divides the value it hands back by the number of accumulated batches.
        objectives = torch.stack(self._objectives).float()  # Those of steps that overflowed may not be finite.
        objective = objectives[objectives.isfinite()].mean().item() * self.trainer.accumulate_grad_batches
        seconds, before = time.perf_counter() - self._clock, self.history[-1] if self.history else {}
        passed = self.trainer.strategy.reduce(torch.full((), self.images_passed, device=self.device), reduce_op="sum")
        record = {
            "epoch": self.current_epoch + 1,
            **self._counts(),
            "train_seconds": before.get("train_seconds", 0.0) + seconds,
            "passes": before.get("passes", 0.0) + int(passed) / len(self.train_split.labels),
            "train_loss": objective,
        }
        measured = self.measure()
        self.history.append(record | measured)
        self.after_epoch(self.history[-1])
        self.log_dict(measured | {"train_loss": objective}, prog_bar=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(history=self.history, trail=self.trail, capturable=self.capturable)
        if self.sampler is not None:
            checkpoint["sampler"] = self.sampler.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history, self.trail = checkpoint["history"], checkpoint.get("trail", [])
        self.capturable = checkpoint.get("capturable", False)  # which rounds otherwise
        if self.sampler is not None:
            self.sampler.load_state_dict(checkpoint["sampler"])

    def totals(self) -> dict[str, Any]:
        last = self.history[-1] if self.history else {}
        return {key: last.get(key, 0.0) for key in ("train_seconds", "passes")} | {"diverged": self.diverged}


class ImageGame(ImageTraining, MinimaxModule):
    """Such a training, by a pair."""


def will_train(run: Run, trainings: Sequence[str], models: Sequence[str]) -> None:
    """Say, before the first of them, which names :func:`fit` and :func:`save_model` will be given."""
    run.estimate.expect(len(trainings))
    logs = (f"tensorboard/{name}/events" for name in trainings)
    run.will_write(*map(checkpoint_name, trainings), *logs, *(file for name in models for file in _model_files(name)))


def fit(module: ImageTraining, name: str) -> None:
    """Train ``module``, from its checkpoint if resuming. It ends on its device, marked if it diverged."""
    run, checkpoint, module.name = module.run, checkpoint_name(name), name
    resume = run.resumed is not None and checkpoint in run.store.files()
    afresh = "no checkpoint yet, so starting afresh" if run.settings.resume else "training"
    run.say(f"{name}: {'resuming' if resume else afresh}")
    with trainer_guard():
        trainer = build_trainer(run, module.settings, name)
        run.provenance.ran_on(trainer.strategy.root_device, trainer.world_size)
        try:
            trainer.fit(module, ckpt_path=run.store.path / checkpoint if resume else None)
        except tm.NonFiniteError as error:
            module.diverged = True
            run.say(f"\n{name} diverged: {error}")
        except SIGTERMException:
            run.say_how_to_resume()
            raise SystemExit(143) from None
        except SystemExit as error:  # Lightning answers Ctrl-C by exiting.
            raise error.__context__ if isinstance(error.__context__, KeyboardInterrupt) else error from None
    module.free_device_memory()
    if not module.total_steps:  # it had finished before, so Lightning did not start it
        run.estimate.begin(0)
    if not module.history and checkpoint in run.store.files():  # Spawned processes hand back only the weights.
        module.on_load_checkpoint(read_weights_only(run.store.path / checkpoint))
    module.to(trainer.strategy.root_device).float().eval()


def training_device(config: Any) -> torch.device:
    """Where :func:`fit` will train in this process."""
    settings = TrainerSettings.of(config.trainer, "trainer.")
    return planned_trainer(settings, settings.devices).strategy.root_device


def save_model(run: Run, name: str, model: nn.Module, spec: Any, data: ImageData) -> None:
    if run.is_main:
        record, plain = _model_files(name)
        with atomic_write(run.file(record)) as file:
            torch.save(model_record(model, as_dict(spec), data.shape, len(data.classes)), file)
        with atomic_write(run.file(plain)) as file:
            file.write(plain_weights(model, data.shape, data.classes))


def _model_files(name: str) -> tuple[str, str]:
    return f"models/{name}.pt", f"models/{name}.safetensors"


def derived_seed(*parts: int) -> int:
    return int(np.random.SeedSequence([len(parts), *parts]).generate_state(1)[0])


def triangle(progress: float, peak: float) -> float:
    """Rises linearly from 0 to 1 at ``peak``, then falls to 0 at the end of training."""
    return max(0.0, min(progress / peak, (1 - progress) / (1 - peak)))


def ramp(progress: Any, length: float) -> Any:
    if not length:
        return 1.0
    return (progress / length).clamp(max=1.0) if isinstance(progress, Tensor) else min(1.0, progress / length)


def prepared(model: nn.Module, config: Classifier) -> nn.Module:
    return model.to(memory_format=torch.channels_last) if config.channels_last else model  # type: ignore[call-overload]
