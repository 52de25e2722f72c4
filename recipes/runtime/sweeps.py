"""Which numbered folder each job of a sweep gets.

A job is known by its settings, so that a sweep can gain a value and resume. Only the process that starts the sweep
sees all its jobs, so it checks them and chooses for them, and each job finds its number in an environment variable.
"""

import copy
import hashlib
import itertools
import json
import os
import shlex
import sys
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf, open_dict, read_write
from omegaconf.errors import InterpolationResolutionError

from .arguments import error_message
from .building import as_dict
from .checks import check_command
from .folder import CONFIG, RunFolder
from .resuming import differing, leaves, resolved_leaves, restore_settings
from .settings import read_settings

_VARIABLE, _TYPED = "TORCH_MINIMAX_SWEEP", "TORCH_MINIMAX_SWEEP_ARGUMENTS"


class _Job(NamedTuple):
    number: int
    overrides: list[str]
    config: DictConfig


class Plan(Callback):
    """Hydra calls it before it makes the sweep's folder."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        _tell_jobs(config, _TYPED, json.dumps(sys.argv[1:]).encode().hex())  # Hydra's grammar would misread them.
        if not config.hydra.sweeper._target_.endswith(".BasicSweeper"):
            return  # Other sweepers choose their jobs as they go.
        try:
            numbers = _planned(config, kwargs["config_name"])
        except InterpolationResolutionError:
            return  # A value needs the running job, as ${hydra:job.num} does.
        except (ValueError, TypeError, OSError, ImportError, HydraException) as error:
            # Hydra would make a mere warning of an exception.
            sys.exit(f"torch-minimax: {error_message(error, config.hydra.overrides.task)}")
        _tell_jobs(config, _VARIABLE, " ".join(numbers))

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        with suppress(InterpolationResolutionError):
            folder = shlex.quote(f"run={config.hydra.sweep.dir}")
            print(f"\nFor the table of the whole sweep: torch-minimax experiment=report {folder}")


def _tell_jobs(config: DictConfig, variable: str, value: str) -> None:
    with read_write(config.hydra.overrides):
        config.hydra.overrides.hydra.append(f"+hydra.job.env_set.{variable}='{value}'")


def sweep_as_typed() -> list[str] | None:
    """The arguments of the command that started this job, which may run on another machine."""
    return json.loads(bytes.fromhex(os.environ[_TYPED])) if _TYPED in os.environ else None


def folder_number(job: int, overrides: Sequence[str]) -> int:
    """Its own number, unless the plan gives it another."""
    planned = (each.split(":") for each in os.environ.get(_VARIABLE, "").split())
    return {name: int(number) for name, number in planned}.get(_name_of(overrides), job)


def _name_of(overrides: Sequence[str]) -> str:
    return hashlib.sha256(repr(sorted(overrides)).encode()).hexdigest()[:12]


def _planned(config: DictConfig, config_name: str) -> list[str]:
    """``name:number`` for each job, once all have passed their checks."""
    params = (f"{key}={value}" for key, value in (config.hydra.sweeper.params or {}).items())
    choices, swept = {}, set()
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    for each in parser.parse_overrides([*params, *config.hydra.overrides.task]):
        values = [*each.sweep_string_iterator()] if each.is_sweep_override() else [each.get_value_element_as_str()]
        choices[each.get_key_element()] = [f"{each.get_key_element()}={value}" for value in values]
        swept |= {each.key_or_group} if values[1:] else set()
    by_folder, numbers = defaultdict(list), {}
    for number, overrides in enumerate(map(list, itertools.product(*choices.values()))):
        composed = hydra.compose(config_name, [*config.hydra.overrides.hydra, *overrides], return_hydra_config=True)
        default = composed.hydra.sweep.dir
        with open_dict(composed):
            del composed["hydra"]
        folder = Path(read_settings(composed).out_dir or default).expanduser()
        by_folder[folder].append(_Job(number, overrides, composed))
    for folder, jobs in by_folder.items():
        if (own := folder / "multirun.yaml").is_file() and not own.read_bytes().startswith(b"hydra:"):
            RunFolder(folder).require_free([own.name])  # Hydra writes its settings there.
        for job, number in zip(jobs, _numbers(jobs, swept, folder)):
            check_command(job.config, RunFolder(folder / str(number)), job.overrides, in_a_sweep=True)
            if number != job.number:
                numbers[_name_of(job.overrides)] = number
    return [f"{name}:{number}" for name, number in numbers.items()]


def _numbers(jobs: list[_Job], swept: set[str], folder: Path) -> list[int]:
    """The folder that holds each job's run. A job that has none gets its own number, or else the lowest free one."""
    if not ((settings := read_settings(jobs[0].config)).resume or settings.overwrite):
        return [job.number for job in jobs]
    numbered = [path for path in folder.glob("*") if path.name.isdecimal() and CONFIG in RunFolder(path).files()]
    runs = {int(path.name): leaves(as_dict(OmegaConf.load(path / CONFIG))) for path in numbered}
    found: dict[int, int] = {}
    for job in jobs:
        today = resolved_leaves(job.config)
        keys = [key for each in swept for key in _identity(each, today)]
        fitting = [
            number
            for number in sorted(runs.keys() - found.values())
            if not differing(runs[number], today, keys)
            and (not settings.resume or _can_resume(job, folder / str(number)))
        ]
        # Where several fit, they differ in a key that an earlier command swept.
        keys = [key for one, other in itertools.pairwise(fitting) for key in differing(runs[one], runs[other])]
        for number in [number for number in fitting if not differing(runs[number], today, keys)][:1]:
            found[job.number] = number
    taken = {*found.values(), *(runs if settings.resume else ())}
    found |= {job.number: job.number for job in jobs if job.number not in found and job.number not in taken}
    free = (number for number in itertools.count() if number not in taken and number not in found.values())
    return [found[job.number] if job.number in found else next(free) for job in jobs]


def _identity(swept: str, today: dict[str, Any]) -> list[str]:
    """A choice such as ``data=mnist`` is known by its name, since the rest of it may differ between releases."""
    named = [key for key in (swept, f"{swept}.name", f"{swept}._target_") if key in today]
    return named[:1] or [key for key in today if key.startswith(f"{swept}.")]


def _can_resume(job: _Job, folder: Path) -> bool:
    try:
        restore_settings(copy.deepcopy(job.config), folder / CONFIG, job.overrides)
    except ValueError:
        return False
    return True
