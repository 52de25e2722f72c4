"""What is checked of a command before its recipe starts. Nothing here changes a file."""

from collections.abc import Sequence
from typing import NamedTuple

from omegaconf import DictConfig

from ..schemas.common import Settings
from .folder import CONFIG, PREVIOUS, SUMMARY, RunFolder
from .provenance import FILE as PROVENANCE
from .resuming import goes_beyond, restore_settings
from .settings import read_settings, resolve, unread_keys


class Checked(NamedTuple):
    settings: Settings
    #: Whether it goes on from the run in the folder.
    resumes: bool
    #: Whether it is a sweep's job that has finished with these settings.
    is_done: bool
    #: The stored settings that replaced today's defaults.
    restored: list[str]
    #: A sentence for each key that has no effect.
    unread: list[str]


def check_command(
    config: DictConfig, folder: RunFolder, overrides: Sequence[str] | None, in_a_sweep: bool, writes: bool = True
) -> Checked:
    """Resolves ``config``, with the stored settings if it resumes. Only the rank that ``writes`` checks the folder."""
    files, stored = folder.files(), folder.path / CONFIG
    resumes = read_settings(config).resume and CONFIG in files
    restored = restore_settings(config, stored, overrides) if resumes else []
    unread = unread_keys(config, overrides)
    (settings := resolve(config)).check()
    is_done = in_a_sweep and resumes and SUMMARY in files and not goes_beyond(config, stored, overrides)
    if writes and not is_done:
        _require_usable(folder, files, settings)
    return Checked(settings, resumes, is_done, restored, unread)


def _require_usable(folder: RunFolder, files: set[str], settings: Settings) -> None:
    if folder.path.exists() and not folder.path.is_dir():
        raise ValueError(f"out_dir={folder.path} is a file, not a folder")
    trained = any(name.startswith("checkpoints/") for name in files)
    if not settings.resume and not settings.overwrite and files:
        raise ValueError(
            f"{folder.path} already holds a run: choose another out_dir, or pass resume=true or overwrite=true"
        )
    if settings.resume and SUMMARY in files and not (trained or settings.keeps_runs_inside):
        raise ValueError(f"{folder.path} holds a finished run without checkpoints; there is nothing to resume")
    if settings.resume and trained and CONFIG not in files:
        raise ValueError(f"cannot resume {folder.path}: its {CONFIG} is missing. Remove the folder to start it anew")
    set_aside = [f"{PREVIOUS}/{name}" for name in files] if SUMMARY in files else []
    folder.require_free([CONFIG, SUMMARY, PROVENANCE, *set_aside])
