"""A run's folder and what goes in it."""

from __future__ import annotations

import json
import os
import shutil
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path
from typing import IO

import torch
from omegaconf import DictConfig, OmegaConf
from torch.utils.tensorboard import SummaryWriter

from ..reporting.figures import Figure, files_of
from ..reporting.results import Results, format_table, json_safe
from ..reporting.time_estimate import TimeEstimate
from ..schemas.common import Seeded, Settings
from .devices import deterministic, rank_and_size
from .resuming import restore_settings
from .settings import read_settings, resolve, unread_keys

#: How Lightning's worker processes, which run the command again, learn the folder that rank 0 chose.
_FOLDER_VARIABLE = "TORCH_MINIMAX_RUN_FOLDER"


class Run:
    """Claims a folder for ``config``, and writes logs, figures and the summary there from rank 0."""

    def __init__(self, config: DictConfig, job: int | None = None, overrides: Sequence[str] | None = None) -> None:
        self.config, self.settings = config, read_settings(config)
        rank, processes = rank_and_size(config)
        self.is_main, self._settings = rank == 0, ExitStack()
        self._writers: dict[str, SummaryWriter] = {}
        self._claimed = False
        #: Texts by file name, which are written when the folder is first used.
        self.first_files: dict[str, str] = {}
        self.estimate = self.pace = TimeEstimate(self.say)
        if not self.is_main and _FOLDER_VARIABLE in os.environ:
            self._folder = Path(os.environ[_FOLDER_VARIABLE])
        elif job is not None and processes > 1:
            raise ValueError("a sweep (-m) runs on one device: start each multi-device run on its own")
        else:
            self._folder = _choose_folder(self.settings, job)
        #: The folder, if this run goes on from an earlier one there.
        self.resumed = self._folder if self.settings.resume and (self._folder / "config.yaml").exists() else None
        if self.resumed and (restored := restore_settings(config, self._folder / "config.yaml", overrides)):
            self.say(f"Resuming with the run's own {', '.join(restored)}")
        unread = unread_keys(config, overrides)
        self.settings = resolve(config)
        self.settings.check()
        self.seed = self.settings.seed
        if self.is_main:
            for key in unread:
                warnings.warn(f"nothing reads {key}", stacklevel=2)
            self._require_usable()

    @property
    def folder(self) -> Path:
        """The run's folder. Its first use creates it, so a run that fails its checks changes nothing."""
        if self.is_main and not self._claimed:
            self._claimed = True
            if self.config.overwrite and not self.config.resume:
                self._clear()
            for name, text in (self.first_files | {"config.yaml": OmegaConf.to_yaml(self.config)}).items():
                self.write(name, text)
            os.environ[_FOLDER_VARIABLE] = str(self._folder.resolve())
        return self._folder

    def _require_usable(self) -> None:
        saved = self._folder / "config.yaml"
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"out_dir={self._folder} is a file, not a folder")
        if self.config.resume and saved.exists():
            if (self._folder / "summary.json").exists() and not (self._folder / "checkpoints").exists():
                raise ValueError(f"{self._folder} holds a finished run without checkpoints; there is nothing to resume")
        elif not self.config.overwrite and (saved.exists() or (self._folder / "summary.json").exists()):
            raise ValueError(
                f"{self._folder} already holds a run: choose another out_dir, or pass resume=true or overwrite=true"
            )

    def _clear(self) -> None:
        saved = self._folder / "config.yaml"
        if not (saved.exists() and "recipe" in OmegaConf.load(saved)):
            return  # not a run's folder, so its subfolders are someone else's
        for name in ("checkpoints", "models", "tensorboard"):
            shutil.rmtree(self._folder / name, ignore_errors=True)
        reports = [self._folder / name for name in ("summary.json", "seeds.json", "comparison.txt", "data.json")]
        for path in [*files_of(self._folder), *self._folder.glob("evaluation_*.txt"), *reports]:
            path.unlink(missing_ok=True)

    def seeds(self) -> range:
        """``seeds`` consecutive seeds from ``seed``."""
        return range(self.seed, self.seed + Seeded.of(self.config).seeds)

    def say(self, message: str) -> None:
        if self.is_main:
            print(message, flush=True)

    def log(self, name: str, step: int, scalars: Mapping[str, float]) -> None:
        """Write to the TensorBoard run ``name``."""
        if self.is_main:
            if name not in self._writers:
                self._writers[name] = SummaryWriter(str(self.folder / "tensorboard" / name))
            for key, value in scalars.items():
                self._writers[name].add_scalar(key, value, step)

    def write(self, name: str, text: str) -> None:
        if self.is_main:
            with atomic_write(self.folder / name) as file:
                file.write(text.encode())

    def figure(self, name: str, figure: Figure) -> None:
        if self.is_main:
            figure.save(self.folder, name)

    def finish(self, results: Results) -> None:
        if self.is_main:
            summary = {"experiment": self.config.experiment, "seed": self.seed, "results": json_safe(results)}
            self.write("summary.json", json.dumps(summary, indent=2, allow_nan=False))
            self.say(f"\n{format_table(summary['results'])}\n\nResults are in {self.folder}")

    def __enter__(self) -> Run:
        torch.manual_seed(self.seed)
        if self.settings.deterministic:
            self._settings.enter_context(deterministic())
        return self

    def __exit__(self, *exception: object) -> None:
        self._settings.close()
        os.environ.pop(_FOLDER_VARIABLE, None)
        for writer in self._writers.values():
            writer.close()


@contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """``path`` keeps its old contents until the new ones are whole and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    with partial.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def _choose_folder(config: Settings, job: int | None) -> Path:
    if job is not None:
        from hydra.core.hydra_config import HydraConfig

        return Path(config.out_dir or HydraConfig.get().sweep.dir).expanduser() / str(job)
    if config.out_dir is not None:
        return Path(str(config.out_dir)).expanduser()
    parent = Path("runs", config.experiment)
    if not config.resume:
        return parent / datetime.now().strftime("%Y-%m-%d_%H-%M-%S_%f")[:-3]
    if not (earlier := sorted(parent.glob("*/config.yaml"))):
        raise ValueError(f"resume=true found no run under {parent}; pass the run's out_dir")
    return earlier[-1].parent
