"""A run's folder: the record of which files are the run's, and the lock.

The folder may also hold other people's files, and the process may be killed between any two lines. So a name is
recorded before its file is made, and it leaves the record only after its file is gone.
"""

import json
import os
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..schemas.kinds import NAME, ListOf
from .files import atomic_write, naming, partial_of, write_text
from .unrecorded import files_of_a_release

CONFIG, SUMMARY, REPORT = "config.yaml", "summary.json", "report.html"
RECORD, FORMAT = "run_files.json", 1
#: The subfolder that keeps a finished run until the one that replaces or extends it has finished too.
PREVIOUS = "previous_run"
_LOCK = ".run.lock"


class RunFolder:
    """Only :meth:`begin`, :meth:`reserve` and :meth:`end` change it. Names are relative, with forward slashes."""

    _record = RECORD

    def __init__(self, path: Path) -> None:
        self.path, self._held = path, False
        # It is stored in the record, so that a copy of this object in a spawned process knows what has been done.
        self._writer = uuid.uuid4().hex

    def record(self) -> dict[str, Any]:
        """``files`` are the run's. ``leftovers`` are its too, but count for nothing and wait to be deleted."""
        if not (path := self.path / self._record).exists():
            return {"writer": None, "files": sorted(self._unrecorded()), "leftovers": []}
        try:
            record = json.loads(path.read_text(encoding="utf-8"))
            if (number := record["format"]) == FORMAT:
                names = {key: ListOf(NAME)(key, record[key]) for key in ("files", "leftovers")}
                return {"writer": record["writer"]} | {key: list(map(_inside, each)) for key, each in names.items()}
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged, or is not a run's record: {error!r}") from error
        raise ValueError(f"{path} has format {number}; this release reads format {FORMAT}")

    def _unrecorded(self) -> set[str]:
        return files_of_a_release(self.path)

    def files(self) -> set[str]:
        """Those of the run's files that are there."""
        return {name for name in self.record()["files"] if os.path.lexists(self.path / name)}

    @property
    def begun(self) -> bool:
        """Whether the files are this object's run, and not an earlier one's."""
        return self.record()["writer"] == self._writer

    def last_finished(self) -> Path:
        """The folder of the last run that finished here. It is this one if none has."""
        files = self.files()
        return self.path / PREVIOUS if SUMMARY not in files and f"{PREVIOUS}/{SUMMARY}" in files else self.path

    def require_free(self, names: Iterable[str]) -> None:
        """Refuses if writing these would replace, or would be stopped by, something that no run wrote."""
        record = self.record()
        ours = {*record["files"], *record["leftovers"]}
        for name in map(_inside, names):
            path = self.path / name
            blocked = [each for each in path.parents if os.path.lexists(each) and not each.is_dir()]
            if blocked or (os.path.lexists(path) and name not in ours):
                raise FileExistsError(
                    f"{(blocked or [path])[0]} is in the way, and no run wrote it. Move it, or choose another out_dir"
                )

    @contextmanager
    def held(self) -> Iterator[None]:
        """No other run can hold the folder meanwhile. The system releases the lock if this process is killed."""
        if self._held:
            yield
            return
        made = [each for each in (self.path, *self.path.parents) if not each.exists()]
        lock, stale = FileLock(self.path / _LOCK, timeout=0), (self.path / _LOCK).exists()
        with ExitStack() as stack:
            stack.callback(_remove_if_empty, made)
            with naming(self.path / _LOCK):
                self.path.mkdir(parents=True, exist_ok=True)
                with suppress(Timeout):
                    stack.enter_context(lock)
            if not lock.is_locked:
                raise ValueError(f"another run is using {self.path}: wait for it to end, or choose another out_dir")
            self._held = True
            try:
                yield
            finally:
                self._held = False
                with suppress(OSError, ValueError):  # Windows cannot delete an open file, and it does no harm.
                    if not stale or self.begun:
                        (self.path / _LOCK).unlink()

    def begin(self, resuming: bool) -> None:
        """Set a finished run aside. Unless ``resuming``, delete what the earlier run wrote."""
        if SUMMARY in (files := self.files()):
            own = {name for name in files if not _is_previous(name)}
            self.require_free(copies := {f"{PREVIOUS}/{name}" for name in own})
            self._keep_only(own)
            self._save(own, copies)
            for name in own:
                _link(self.path / name, self.path / PREVIOUS / name)
            files = own - {SUMMARY} | copies
        ReportFolder(self.path).replace_with({})  # It would describe a run that is no longer there.
        self._keep_only(files - {REPORT} if resuming else set(filter(_is_previous, files)), self._writer)

    def reserve(self, *names: str) -> None:
        """Record these as the run's, before they are written."""
        if new := {*map(_inside, names)}.difference(self.record()["files"]):
            self.require_free(new)
            self.adopt(new)

    def adopt(self, names: Iterable[str]) -> None:
        """Record files that the run has made under names that a library chose."""
        record = self.record()
        self._save({*record["files"], *map(_inside, names)}, record["leftovers"], record["writer"])

    def end(self) -> None:
        """The run has written its summary, so the previous one may go."""
        self._keep_only({name for name in self.files() if not _is_previous(name)}, self._writer)

    def _keep_only(self, kept: set[str], writer: str | None = None) -> None:
        """The first write decides the change, so a kill among the deletions leaves no half of a run."""
        record = self.record()
        if dropped := {*record["files"], *record["leftovers"]} - kept:
            self._save(kept, dropped)
        for name in dropped:
            for path in (self.path / name, partial_of(self.path / name)):
                path.unlink(missing_ok=True)
            _remove_if_empty(self.path / each for each in Path(name).parents[:-1])
        self._save(kept, (), writer)

    def _save(self, files: Collection[str], leftovers: Collection[str], writer: str | None = None) -> None:
        record = {"format": FORMAT, "writer": writer, "files": sorted(files), "leftovers": sorted(leftovers)}
        write_text(self.path / self._record, json.dumps(record, indent=2))


class ReportFolder(RunFolder):
    """The files that ``experiment=report`` wrote in a folder. They have their own record, since it may be no run's."""

    _record = "report_files.json"

    def _unrecorded(self) -> set[str]:
        return set()

    def replace_with(self, contents: Mapping[str, str | bytes]) -> None:
        """The folder's report becomes these files. A run's own page is replaced too, and stays the run's."""
        is_a_runs = False
        with suppress(ValueError):  # A run with a damaged record can still be reported on.
            is_a_runs = (self.path / RECORD).exists() and REPORT in RunFolder(self.path).files()
        self.reserve(*(names := contents.keys() - ({REPORT} if is_a_runs else set())))
        for name, content in contents.items():
            with atomic_write(self.path / name) as file:
                file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
        if (self.path / self._record).exists():
            self._keep_only(names)
        if not names:
            (self.path / self._record).unlink(missing_ok=True)


def _inside(name: str) -> str:
    if (path := Path(name)).anchor or ".." in path.parts or not path.parts:
        raise ValueError(f"a run's files must lie inside its folder, but one is named {name!r}")
    return path.as_posix()


def _is_previous(name: str) -> bool:
    return name.startswith(f"{PREVIOUS}/")


def _link(source: Path, target: Path) -> None:
    """A hard link takes no room, and keeps the old contents since files are replaced and never changed."""
    with naming(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(source, target)
        except OSError:
            shutil.copy2(source, target)


def _remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
