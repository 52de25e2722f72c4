"""What a run's config does not say: the commands that made it, the versions, the device, and the notes it gave."""

import json
import platform
import sys
from collections.abc import Sequence
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import torch

import torch_minimax

FILE, FORMAT = "provenance.json", 1
#: How a line that the report lists among its doubts begins, in a run's output and in its text files.
NOTE = "Note: "
_LIBRARIES = "torch", "torchvision", "lightning", "numpy", "timm", "transformers"


class Provenance:
    """``command`` is as it was typed. ``overrides`` are this run's own, which differ from it in a sweep."""

    def __init__(self, command: str | None, overrides: Sequence[str] | None, resumed: Path | None) -> None:
        earlier = read_provenance(resumed) if resumed else None
        # A release that recorded no command leaves an entry that says so.
        self._earlier = earlier["commands"] if earlier else [{"command": None}] * bool(resumed)
        self._own = {"command": command, "overrides": list(overrides or ())}
        self._own["started"] = datetime.now(timezone.utc).strftime("%Y-%m-%d %H:%M UTC")
        self._notes: dict[str, None] = {}
        self.ran_on(torch.device("cpu"))

    def ran_on(self, device: torch.device, processes: int = 1) -> None:
        self._own["device"] = f"{processes} processes, each on " * (processes > 1) + _described(device)

    def note(self, text: str) -> None:
        self._notes[text] = None

    def text(self) -> str:
        versions = {"torch_minimax": torch_minimax.__version__, "Python": platform.python_version()}
        versions |= {name: str(sys.modules[name].__version__) for name in _LIBRARIES if sys.modules.get(name)}
        commands = [*self._earlier, self._own | {"versions": versions}]
        return json.dumps({"format": FORMAT, "commands": commands, "notes": list(self._notes)}, indent=2)


def read_provenance(folder: Path) -> dict[str, Any] | None:
    """None if the run has none."""
    if not (path := folder / FILE).is_file():
        return None
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        if (number := stored["format"]) == FORMAT:
            return {"commands": list(map(dict, stored["commands"])), "notes": list(map(str, stored["notes"]))}
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged, or is not a run's: {error!r}") from error
    raise ValueError(f"{path} has format {number}; this release reads format {FORMAT}")


def _described(device: torch.device) -> str:
    if device.type == "cpu":
        known: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()  # Older versions of torch lack it.
        name = known.get("cpu_name") or platform.processor() or platform.machine()
        return f"CPU ({name}), {torch.get_num_threads()} thread(s)"
    name_of = getattr(torch.get_device_module(device), "get_device_name", None)
    return device.type if name_of is None else f"{device.type} ({name_of(device)})"
