"""Finding the runs in a folder, and reading what each of them left. Nothing here changes a file or loads a model."""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from ...data.record import DataRecord
from ...data.stored import digest
from ...runtime.folder import CONFIG, PREVIOUS, RECORD, SUMMARY, RunFolder
from ...runtime.methods import method_names
from ...runtime.names import KEPT, kept_name, seeded_name
from ...runtime.provenance import NOTE, read_provenance
from ..comparison import SEEDS

FINISHED, UNFINISHED, UNREADABLE = "finished", "unfinished", "unreadable"
_PARTS_OF_A_RUN = PREVIOUS, "checkpoints", "models", "tensorboard"


@dataclass
class Sample:
    """One method's results for one seed, or for several that the run has reduced to one value."""

    run: "StoredRun"
    method: str
    seeds: tuple[int, ...]
    #: Empty if the run has not finished.
    results: dict[str, Any]
    #: Its files' names contain this.
    stem: str


@dataclass(eq=False)
class StoredRun:
    path: Path
    #: Its path from the folder that is reported on.
    name: str
    status: str = UNREADABLE
    #: Why it is unreadable.
    fault: str = ""
    config: dict[str, Any] = field(default_factory=dict)
    samples: list[Sample] = field(default_factory=list)
    #: A hash of the images that it read, if it recorded them.
    data: str | None = None
    #: The entries of its provenance, in order.
    commands: list[dict[str, Any]] = field(default_factory=list)
    #: Each with the method that it is about, if any.
    notes: list[tuple[str | None, str]] = field(default_factory=list)
    #: Each figure's title, by its name.
    figures: dict[str, str] = field(default_factory=dict)


def runs_under(root: Path) -> list[StoredRun]:
    """At any depth and through links, with numbered folders in the order of their numbers."""
    if not root.is_dir():
        raise FileNotFoundError(f"run={root} is not a folder")
    if not (runs := [read_run(path, path.relative_to(root).as_posix()) for path in _folders_of_runs(root, set())]):
        raise ValueError(f"run={root} holds no run: neither it nor any folder in it has a run's {CONFIG}")
    return runs


def read_run(path: Path, name: str = ".") -> StoredRun:
    """Whatever is wrong with its files becomes its ``fault``, or a note if its results can still be read."""
    run = StoredRun(path, path.resolve().name if name == "." else name)
    try:
        run.config = _config_in(path)
        run.samples = _planned(run)
        store, is_recorded = RunFolder(path), (path / RECORD).exists()
        files = store.files() if is_recorded else {each.name for each in path.iterdir()}
        if SUMMARY in files:  # The summary has only medians, so it must not stand in for seeds that were lost.
            run.samples = _finished(run, SEEDS in (store.record()["files"] if is_recorded else files))
        run.status = FINISHED if SUMMARY in files else UNFINISHED
    except Exception as error:
        run.fault = _in_words(error)
        return run
    for read in (_read_commands, _read_evaluations, _read_figures, _read_data):
        try:
            read(run)
        except Exception as error:
            run.notes.append((None, f"a part of the run cannot be read: {_in_words(error)}"))
    return run


def _in_words(error: Exception) -> str:
    if isinstance(error, FileNotFoundError) and error.filename:
        return f"{Path(error.filename).name} is missing. Remove the run's folder, and run it again"
    return " ".join((str(error) if isinstance(error, (ValueError, OSError)) else repr(error)).split())


def _folders_of_runs(folder: Path, seen: set[Path]) -> Iterator[Path]:
    if (place := folder.resolve()) in seen or not os.access(folder, os.R_OK | os.X_OK):
        return
    seen.add(place)
    if is_run := _is_run(folder):
        yield folder
    names = [entry.name for entry in os.scandir(folder) if entry.is_dir() and not entry.name.startswith(".")]
    for name in sorted(names, key=lambda name: (not name.isdecimal(), int(name) if name.isdecimal() else 0, name)):
        if not (is_run and name in _PARTS_OF_A_RUN):
            yield from _folders_of_runs(folder / name, seen)


def _is_run(folder: Path) -> bool:
    """Other programs write files of these names too, and a damaged run must still be found."""
    marks = {CONFIG: b"recipe: ", SUMMARY: b'"experiment": ', RECORD: b""}
    try:
        return any((folder / name).is_file() and mark in (folder / name).read_bytes() for name, mark in marks.items())
    except OSError:
        return True


def _config_in(folder: Path) -> dict[str, Any]:
    try:  # OmegaConf would take most of a report's time.
        config = yaml.load((folder / CONFIG).read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except yaml.YAMLError as error:
        raise ValueError(f"{CONFIG} is damaged: {error}") from error
    if not isinstance(config, dict) or not {"experiment", "seed"} <= config.keys():
        raise ValueError(f"{CONFIG} is damaged: it names no experiment or no seed")
    return config


def _json_in(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise ValueError(f"{path.name} is cut short or damaged: {error}") from error


def _seeds_of(config: dict[str, Any]) -> tuple[int, ...]:
    # Released commands may have added a `seeds` that the experiment did not read; those also have no `keep`.
    is_read = config["experiment"] != "evaluate" and ("keep" in config or "baselines" not in config)
    return tuple(range(config["seed"], config["seed"] + (config.get("seeds", 1) if is_read else 1)))


def _planned(run: StoredRun) -> list[Sample]:
    config = run.config
    methods = [*method_names(config.get("method")), *method_names(config.get("baselines"))]
    methods += method_names((config.get("algorithm") or {}).get("name"))
    kept = [which for which in KEPT if which in method_names(config.get("keep", "last"))]
    names = dict.fromkeys(kept_name(method, which) for method in methods or [""] for which in kept)
    return [Sample(run, name, (seed,), {}, name) for name in names for seed in _seeds_of(config)]


def _finished(run: StoredRun, has_seeds: bool) -> list[Sample]:
    summary = _json_in(run.path / SUMMARY)["results"]
    # A folder without a record of its files may have someone else's of that name.
    if not (has_seeds and ((run.path / RECORD).exists() or "seeds" in run.config)):
        return [Sample(run, name, _seeds_of(run.config), dict(row), name) for name, row in summary.items()]
    each_seed = _json_in(run.path / SEEDS)
    seeds = each_seed["seeds"]
    return [
        Sample(run, name, (int(seed),), dict(row), seeded_name(name, seed, seeds[0]))
        for name in summary
        for seed, row in zip(seeds, each_seed["results"][name], strict=True)
    ]


def _read_commands(run: StoredRun) -> None:
    provenance = read_provenance(run.path) or {"commands": [{"command": None}], "notes": []}
    run.commands = provenance["commands"]
    run.notes += [(None, note) for note in provenance["notes"]]


def _read_evaluations(run: StoredRun) -> None:
    for sample in run.samples if run.status == FINISHED else ():
        if (path := run.path / f"evaluation_{sample.stem}.txt").is_file():
            lines = path.read_text(encoding="utf-8", errors="replace").splitlines()
            notes = [line.removeprefix(NOTE) for line in lines if line.startswith(NOTE)]
            run.notes = [each for each in run.notes if each[0] is not None or each[1] not in notes]
            # Without the name, one note about several models is listed once.
            run.notes += [(sample.stem, note.replace(f"training {sample.stem} ", "training ")) for note in notes]


def _read_figures(run: StoredRun) -> None:
    if run.status == FINISHED and (index := run.path / "figures.json").is_file():
        run.figures = {Path(name).name: str(layout["title"]) for name, layout in _json_in(index).items()}


def _read_data(run: StoredRun) -> None:
    if (run.path / "data.json").is_file() and (record := DataRecord.read(run.path)) is not None:
        run.data = digest(json.dumps(sorted(record.fingerprints.values())).encode())[:8]
