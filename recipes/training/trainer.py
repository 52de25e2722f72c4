"""Lightning's Trainer, made to write through the run's folder, with the user's callbacks beside ours."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import hydra
import lightning.pytorch as pl
import torch
from lightning.fabric.loggers.logger import rank_zero_experiment
from lightning.pytorch.callbacks import Checkpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities import rank_zero_only

from ..models.saving import read_weights_only
from ..runtime.devices import planned_trainer
from ..runtime.files import atomic_write
from ..runtime.run import Run
from ..schemas.training import Training
from .precision import chosen_precision


def checkpoint_name(name: str) -> str:
    return f"checkpoints/{name}.ckpt"


def build_trainer(run: Run, settings: Training, name: str) -> pl.Trainer:
    """For the training ``name``. It writes nothing until a first batch has passed."""
    options: dict[str, Any] = {"enable_model_summary": False, "use_distributed_sampler": False}
    options |= hydra.utils.instantiate(dict(settings.trainer), _convert_="all")
    callbacks, loggers, plugins = (_listed(options.pop(key, None)) for key in ("callbacks", "logger", "plugins"))
    if settings.progress and not any(isinstance(each, ProgressBar) for each in callbacks):
        callbacks.append(TQDMProgressBar(refresh_rate=20))
    machines = settings.trainer
    indices = planned_trainer(machines, machines.devices).device_ids if machines.precision == "auto" else ()
    return pl.Trainer(
        max_epochs=settings.epochs,
        callbacks=[*callbacks, _EveryEpoch(run, name)],
        logger=[_RunLogger(run, name), *loggers],
        plugins=[_SafeFiles(run), *plugins],
        enable_progress_bar=any(isinstance(each, ProgressBar) for each in callbacks),
        **options | {"precision": chosen_precision(machines.precision, machines.accelerator, indices)},
    )


def _listed(given: Any) -> list[Any]:
    return given if isinstance(given, list) else [] if given in (None, True, False) else [given]


class _SafeFiles(TorchCheckpointIO):
    """It also writes what a user's callback saves, which may lie outside the run's folder."""

    def __init__(self, run: Run) -> None:
        super().__init__()
        self.run = run

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if "://" in str(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        place, folder = Path(os.path.abspath(path)), os.path.abspath(self.run.store.path)
        if place.is_relative_to(folder):
            place = self.run.file(place.relative_to(folder).as_posix())
        with atomic_write(place) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_weights_only(Path(path))


class _EveryEpoch(Checkpoint):
    def __init__(self, run: Run, name: str) -> None:
        self.run, self.path = run, run.store.path / checkpoint_name(name)

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        # A whole batch is the last check. From here on, a run that is killed can be resumed.
        if batch_idx == 0 and trainer.is_global_zero:
            self.run.begin()

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)


class _RunLogger(TensorBoardLogger):
    """Lightning's own makes its files as the Trainer starts, before the checks have passed."""

    def __init__(self, run: Run, name: str) -> None:
        super().__init__(run.store.path / "tensorboard", name=name, version="", default_hp_metric=False)
        self.run = run

    @property
    @rank_zero_experiment
    def experiment(self) -> Any:
        return _WriterOnDemand(self.run, self.name)

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.run.log(self.name, step or 0, metrics)

    def save(self) -> None:
        """The settings are in the run's config, so there is no file of hyperparameters."""

    def finalize(self, status: str) -> None:
        if status == "success":
            self.run.close_logs()


class _WriterOnDemand:
    def __init__(self, run: Run, name: str) -> None:
        self._run, self._name = run, name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(self._run.writer(self._name), attribute)
