"""Writing a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


def partial_of(path: Path) -> Path:
    """Where ``path``'s new contents are until they are whole."""
    return path.with_name(f".{path.name}.partial")


@contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """``path`` keeps its old contents until the new ones are whole and on disk."""
    partial = partial_of(path)
    try:
        with naming(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        # A name that came from the file system may hold bytes that are not UTF-8.
        file.write(text.encode(errors="backslashreplace"))


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """A failure to write, as on a full disk, is raised as an OSError that names ``path``."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause: BaseException | None = error
        while cause and not isinstance(cause, OSError):  # torch.save raises an error of its own over the system's.
            cause = cause.__context__
        if not isinstance(cause, OSError):
            raise
        raise OSError(cause.errno, f"cannot write {path}: {cause.strerror or cause}") from error
