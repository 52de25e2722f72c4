"""What is left when a download breaks off."""

from http.client import HTTPException
from itertools import count
from pathlib import Path

#: What torchvision raises then.
BROKEN_OFF = (RuntimeError, OSError, EOFError, HTTPException)


def set_aside(damaged: Path) -> None:
    """It is kept, since it may be the user's own."""
    names = (damaged.with_name(f"{damaged.name}.damaged{number or ''}") for number in count())
    damaged.rename(next(name for name in names if not name.exists()))
