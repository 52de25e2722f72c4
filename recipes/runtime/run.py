"""A run: its settings, its folder, and what it says and writes there."""

from __future__ import annotations

import json
import os
import shlex
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf
from torch.utils.tensorboard import SummaryWriter

from torch_minimax.errors import MinimaxWarning, NoEffectWarning, WholeRangeWarning, warn

from ..reporting.figures import Figure, file_names
from ..reporting.results import Results, format_table, json_safe
from ..reporting.study.page import page_of_run
from ..reporting.time_estimate import TimeEstimate
from ..schemas.common import Seeded, Settings
from .checks import check_command
from .devices import deterministic, rank_and_size
from .files import naming, write_text
from .folder import CONFIG, REPORT, SUMMARY, RunFolder
from .provenance import FILE as PROVENANCE
from .provenance import NOTE, Provenance
from .settings import read_settings

#: How Lightning's worker processes, which run the command again, learn the folder that rank 0 chose.
_FOLDER_VARIABLE = "TORCH_MINIMAX_RUN_FOLDER"


class Run:
    """Checks ``config``, and writes logs, figures and the summary from rank 0. Within ``with`` it holds the folder.

    The folder changes at the first write and not before, so a recipe makes its checks first. ``typed`` are the
    command's arguments, where they are more than ``overrides``.
    """

    def __init__(
        self,
        config: DictConfig,
        job: int | None = None,
        overrides: Sequence[str] | None = None,
        typed: Sequence[str] | None = None,
    ) -> None:
        self.config, settings = config, read_settings(config)
        rank, processes = rank_and_size(config)
        self.is_main, self._exits = rank == 0, ExitStack()
        self._writers: dict[str, SummaryWriter] = {}
        #: Texts by file name, which are written when the folder is first used.
        self.first_files: dict[str, str] = {}
        self.estimate = self.pace = TimeEstimate(self.say)
        if not self.is_main and _FOLDER_VARIABLE in os.environ:
            self.store = RunFolder(Path(os.environ[_FOLDER_VARIABLE]))
        elif job is not None and processes > 1:
            raise ValueError("a sweep (-m) runs on one device: start each multi-device run on its own")
        else:
            self.store = RunFolder(_choose_folder(settings, job))
        self._out_dir = self.store.path if job is None else self.store.path.parent
        self._record_when_checked = self.store.record()
        checked = check_command(config, self.store, overrides, in_a_sweep=job is not None, writes=self.is_main)
        self.settings, self.seed = checked.settings, checked.settings.seed
        #: The folder, if this run goes on from an earlier one there.
        self.resumed = self.store.path if checked.resumes else None
        #: Whether it is a sweep's job that has finished with these settings.
        self.is_done = checked.is_done
        typed = overrides if typed is None else typed
        command = None if typed is None else shlex.join(["torch-minimax", *typed])
        self.provenance = Provenance(command, overrides, self.resumed)
        if checked.restored:
            self.say(f"Resuming with the run's own {', '.join(checked.restored)}")
        for key in checked.unread if self.is_main else ():
            warn(note := f"nothing reads {key}", NoEffectWarning)
            self.provenance.note(note)
        self.say(*(NOTE + note for note in self.settings.notes()))

    @property
    def folder(self) -> Path:
        """The run's folder, after :meth:`begin`."""
        self.begin()
        return self.store.path

    def will_write(self, *names: str, figures: Sequence[str] = ()) -> None:
        """Refuse now, and not after training, if someone else's file has one of these names."""
        if self.is_main:
            self.store.require_free([*names, *(name for figure in figures for name in file_names(figure))])

    def begin(self) -> None:
        """Every check has passed, so the folder becomes this run's. Each write calls this."""
        if self.is_main and not self.store.begun:
            with self.store.held():
                self.will_write(CONFIG, *self.first_files)
                self.store.begin(resuming=self.resumed is not None)
                # The config is last, since a folder that has one can be resumed.
                own = {PROVENANCE: self.provenance.text(), CONFIG: OmegaConf.to_yaml(self.config)}
                for name, text in (self.first_files | own).items():
                    self.write(name, text)

    def file(self, name: str) -> Path:
        """For rank 0: record a file as the run's, so that ``overwrite`` deletes it, and return where to write it."""
        self.begin()
        self.store.reserve(name)
        return self.store.path / name

    def seeds(self) -> range:
        """``seeds`` consecutive seeds from ``seed``."""
        return range(self.seed, self.seed + Seeded.of(self.config).seeds)

    def say(self, message: str | None = None, *more: str) -> None:
        """Print these from rank 0. A line that starts with "Note: " is also one of the report's doubts."""
        if self.is_main and message is not None:
            print(text := "\n".join(map(str, (message, *more))), flush=True)
            for line in filter(lambda line: line.startswith(NOTE), text.splitlines()):
                self.provenance.note(line.removeprefix(NOTE))

    def writer(self, name: str) -> SummaryWriter:
        """For rank 0: that of the TensorBoard run ``name``."""
        if name not in self._writers:
            self.will_write(f"tensorboard/{name}/events")
            before = {*(place := self.folder / "tensorboard" / name).glob("events.*")}
            with naming(place):
                self._writers[name] = SummaryWriter(str(place))
            self.store.adopt(f"tensorboard/{name}/{path.name}" for path in {*place.glob("events.*")} - before)
        return self._writers[name]

    def log(self, name: str, step: int, scalars: Mapping[str, float]) -> None:
        """Write to the TensorBoard run ``name``."""
        if self.is_main:
            writer = self.writer(name)
            with naming(Path(writer.get_logdir())):
                for key, value in scalars.items():
                    writer.add_scalar(key, value, step)

    def close_logs(self) -> None:
        while self._writers:
            with naming(Path((writer := self._writers.popitem()[1]).get_logdir())):
                writer.close()

    def write(self, name: str, text: str) -> None:
        if self.is_main:
            write_text(self.file(name), text)

    def figure(self, name: str, figure: Figure | Callable[[], Figure]) -> None:
        """A figure that fails is left out with a note, since it must not cost the run its summary.

        Give a function where the figure's numbers have still to be computed. Every rank calls it.
        """
        try:
            made = figure() if callable(figure) else figure
            if self.is_main:
                self.begin()
                self.store.reserve(*file_names(name))
                made.save(self.store.path, name)
        except Exception as error:
            self.say(f"Note: the figure {name} could not be made: {type(error).__name__}: {error}")

    def finish(self, results: Results) -> None:
        if self.is_main:
            summary = {"experiment": self.settings.experiment, "seed": self.seed, "results": json_safe(results)}
            self.write(PROVENANCE, self.provenance.text())
            self.write(SUMMARY, json.dumps(summary, indent=2, allow_nan=False))
            self.store.end()
            self.say(*[f"\n{format_table(summary['results'])}"] * bool(results), f"\nResults are in {self.store.path}")
            self._write_report()

    def _write_report(self) -> None:
        """A recipe may have written its own. The results are safe by now, so a failure is only a note."""
        try:
            if REPORT not in self.store.files():
                self.write(REPORT, page_of_run(self.store.path))
            self.say(f"Open {self.store.path / REPORT}")
        except Exception as error:
            self.say(f"Note: {REPORT} could not be made: {type(error).__name__}: {error}")

    def _show_and_note(self, show: Callable[..., None], message: Any, kind: type, source: str, *more: Any) -> None:
        """A warning from this package is a doubt about the results. One from another library seldom is."""
        if issubclass(kind, MinimaxWarning):
            self.provenance.note(str(message))
        show(message, kind, source, *more)

    def say_how_to_resume(self) -> None:
        if self.resumed or self.store.begun:
            self.say(f"\nStopped. To go on, repeat the command with: resume=true out_dir={self._out_dir}")
        else:
            self.say("\nStopped before anything was written.")

    def __enter__(self) -> Run:
        with ExitStack() as exits:
            if self.is_main:
                exits.enter_context(self.store.held())
                if not self.store.begun and self.store.record() != self._record_when_checked:
                    raise ValueError(f"another run is using {self.store.path}, or has just ended there")
                os.environ[_FOLDER_VARIABLE] = str(self.store.path.resolve())
            exits.callback(os.environ.pop, _FOLDER_VARIABLE, None)
            exits.enter_context(warnings.catch_warnings())
            warnings.showwarning = partial(self._show_and_note, warnings.showwarning)
            if type(self.settings) is not Settings:  # Our recipes say so once, in the command's own terms.
                warnings.simplefilter("ignore", WholeRangeWarning)
            if self.settings.deterministic:
                exits.enter_context(deterministic())
            torch.manual_seed(self.seed)
            self._exits = exits.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        # Where the run has failed, a log that cannot be closed must not hide the reason.
        with self._exits, suppress(*[OSError] if kind else []):
            if kind is KeyboardInterrupt:
                self.say_how_to_resume()
            self.close_logs()

    def __getstate__(self) -> dict[str, Any]:
        """A process that Lightning spawns shares neither the lock nor the open logs."""
        return vars(self) | {"_exits": None, "_writers": {}}


def _choose_folder(config: Settings, job: int | None) -> Path:
    if job is not None:
        from hydra.core.hydra_config import HydraConfig

        return Path(config.out_dir or HydraConfig.get().sweep.dir).expanduser() / str(job)
    if config.out_dir is not None:
        return Path(config.out_dir).expanduser()
    parent = Path("runs", config.experiment)
    if not config.resume:
        return parent / datetime.now().strftime("%Y-%m-%d_%H-%M-%S_%f")[:-3]
    if not (earlier := sorted(parent.glob(f"*/{CONFIG}"))):
        raise ValueError(f"resume=true found no run under {parent}; pass the run's out_dir")
    return earlier[-1].parent
