"""The ``torch-minimax`` command."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torch_minimax.errors import MinimaxWarning, choice
from torch_minimax.robust import norm_name

from .runtime.allocator import reuse_freed_memory
from .runtime.arguments import as_typed, error_message
from .runtime.building import read_group
from .runtime.settings import read_settings
from .schemas.common import SCALES, Report
from .schemas.kinds import FLAG

_FULL_ERROR, _SET_BY_US = "HYDRA_FULL_ERROR", "TORCH_MINIMAX_SHORT_ERRORS"
_stock_warning = warnings.formatwarning
_RENAMED_PRESETS = (("clothes", "fashion"), ("grey", "generic"))


def _by_scale(*values: Any, _root_: DictConfig) -> Any:
    value = values[SCALES.index(_root_.scale)]
    return OmegaConf.create(value) if isinstance(value, list) else value


def _by_norm(linf: Any, l2: Any, *, _root_: DictConfig) -> Any:
    return l2 if norm_name(_root_.norm) == "l2" else linf


def _from_preset(key: str, preset: str | None = None, *, _root_: DictConfig) -> Any:
    name = choice("preset", preset or _root_.preset, _root_.presets)
    names = next((pair for pair in _RENAMED_PRESETS if name in pair), [name])
    return next(value for each in (*names, "generic") if (value := _root_.presets[each].get(key, "same")) != "same")


def _experiment_lines() -> str:
    return "\n".join(f"  {config['experiment']:<22}{config['description']}" for config in read_group("experiment"))


OmegaConf.register_new_resolver("by_scale", _by_scale, replace=True)
OmegaConf.register_new_resolver("by_norm", _by_norm, replace=True)
OmegaConf.register_new_resolver("from_preset", _from_preset, replace=True)
OmegaConf.register_new_resolver("if_given", lambda value, yes, no: no if value is None else yes, replace=True)
OmegaConf.register_new_resolver("is_ours", lambda name: str(name).startswith("torch_minimax.recipes."), replace=True)
OmegaConf.register_new_resolver("experiment_lines", _experiment_lines, replace=True)
OmegaConf.register_new_resolver("sweep_dir", lambda chosen, default: chosen or default, replace=True)


def execute(
    config: DictConfig,
    job: int | None = None,
    overrides: Sequence[str] | None = None,
    typed: Sequence[str] | None = None,
) -> Path:
    """Run one composed config and return its folder.

    ``job`` is its number in a sweep. ``overrides`` are its arguments, which a resumed run must tell from defaults.
    ``typed`` is the whole command line, for the report.
    """
    # Imported here so that --help and a misspelt key answer without loading Lightning or Matplotlib.
    from .reporting.figures import files_of, redraw
    from .reporting.study.page import page_of_run
    from .runtime.files import write_text
    from .runtime.folder import REPORT, RunFolder
    from .runtime.run import Run

    if FLAG("redraw", config.redraw):
        if (out_dir := read_settings(config).out_dir) is None:
            raise ValueError("redraw=true needs out_dir, the folder of the run to draw again")
        with (store := RunFolder(folder := Path(out_dir).expanduser())).held():
            if store.files() and (folder / "figures.json").exists():
                store.reserve(*(path.name for path in files_of(folder)))
            redraw(folder)
            if REPORT in store.files():
                write_text(folder / REPORT, page_of_run(folder))
        return folder
    if isinstance(settings := read_settings(config), Report):
        settings.check()
        return hydra.utils.get_method(settings.recipe)(settings)
    with Run(config, job, overrides, typed) as run:
        if run.is_done:
            run.say(f"{run.store.path} has finished with these settings")
        else:
            run.finish(hydra.utils.get_method(run.settings.recipe)(run))
    return run.store.path


@hydra.main(config_path="pkg://torch_minimax.conf", config_name="config", version_base="1.3")
def _app(config: DictConfig) -> None:
    from .runtime.sweeps import folder_number, sweep_as_typed

    if os.environ.pop(_SET_BY_US, None):
        del os.environ[_FULL_ERROR]
    hydra_config = HydraConfig.get()
    overrides, in_a_sweep = list(hydra_config.overrides.task), hydra_config.mode == RunMode.MULTIRUN
    with _short_messages():
        if in_a_sweep:
            execute(config, folder_number(hydra_config.job.num, overrides), overrides, sweep_as_typed())
        else:
            execute(config, None, overrides, sys.argv[1:])


@contextmanager
def _short_messages() -> Iterator[None]:
    """Bad input ends the command with one sentence, unless the user has asked for tracebacks."""
    try:
        yield
    except (ValueError, TypeError, OSError, ImportError, HydraException, OmegaConfBaseException) as error:
        if os.environ.get(_FULL_ERROR) == "1" and _SET_BY_US not in os.environ:
            raise
        sys.exit(f"torch-minimax: {error_message(error, sys.argv)}")
    except KeyboardInterrupt:
        sys.exit(130)


@contextmanager
def _plain_help_texts() -> Iterator[None]:
    """Hydra 1.3 gives argparse a lazy object as one help text, which Python 3.14 rejects."""
    parser: Any = argparse.ArgumentParser
    inherited = parser.add_argument

    def add_argument(self: argparse.ArgumentParser, *names: str, **options: Any) -> argparse.Action:
        if not isinstance(options.get("help") or "", str):
            options["help"] = repr(options["help"]).replace("%", "%%")
        return inherited(self, *names, **options)

    parser.add_argument = add_argument
    try:
        yield
    finally:
        del parser.add_argument


def _plain_warning(message: Any, category: type[Warning], filename: str, lineno: int, line: str | None = None) -> str:
    """A line of code tells the command's user nothing."""
    is_ours = issubclass(category, MinimaxWarning)
    return f"Warning: {message}\n" if is_ours else _stock_warning(message, category, filename, lineno, line)


def main() -> None:
    # Lets a `_target_` name a module in the working folder; last, so that it shadows no installed package.
    sys.path.append(os.getcwd())
    sys.argv[1:] = as_typed(sys.argv[1:])
    if os.environ.get(_FULL_ERROR) != "1":  # With it Hydra raises its errors, which can then be put better.
        os.environ.update({_FULL_ERROR: "1", _SET_BY_US: "1"})
    warnings.formatwarning = _plain_warning
    reuse_freed_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):  # A class may have a name that the terminal cannot show.
        sys.stdout.reconfigure(errors="backslashreplace")
    with _plain_help_texts(), _short_messages():
        _app()
