"""Writes reference/keys.md from the experiments' schemas. Run it after changing a key."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch_minimax.recipes.schemas import SCHEMAS
from torch_minimax.recipes.schemas.common import Comparison, MethodSettings, Settings
from torch_minimax.recipes.schemas.data import Data
from torch_minimax.recipes.schemas.section import Key, OnResume, Section
from torch_minimax.recipes.schemas.training import Judging, Training

PAGE = Path(__file__).parent / "reference/keys.md"
_OPENING = """# The command's keys

`--cfg job` prints their values for an experiment. A key that it does not print is added with `+`. A number may be a \
fraction, such as `8/255`. A resumed run may be given other values only for the keys that are marked †.

<!-- docs/keys.py writes this page from recipes/schemas/. -->"""
_SHARED = Settings, Comparison, Training, Judging


def page() -> str:
    apart = {key for each in (Data, MethodSettings) for _, key in each.every_key()}
    parts, shown = [_OPENING], set()
    for schema in (*_SHARED, *SCHEMAS.values()):
        bases = [each for each in _SHARED if each is not schema and issubclass(schema, each)]
        listed = {name for base in bases for name, _ in base.every_key()}
        rows = [(name, key) for name, key in schema.every_key() if name not in listed and key not in apart]
        # The keys of a group such as eval stand once.
        rows = [(name, key) for name, key in rows if "." not in name or key not in shown]
        shown |= {key for _, key in rows}
        links = ", ".join(f"[{_title(each).lower()}](#{_title(each).lower().replace(' ', '-')})" for each in bases)
        also = [f"Beside those of {links}:"] if schema not in _SHARED else []
        parts += [f"## {_title(schema)}", *also, _table(rows)]
    parts += ["## A method", f"Under `methods.NAME`, `tuned.NAME` or `algorithm`. {MethodSettings.__doc__}"]
    parts += [_table(MethodSettings.every_key()), "## Data"]
    for variant in Data.variants():
        own = [(f"data.{name}", key) for name, key in vars(variant).items() if isinstance(key, Key)]
        parts += [f"{_title(variant).rstrip('.')}:", _table(own)]
    return "\n\n".join(parts) + "\n"


def _title(section: type[Section]) -> str:
    return str(section.__doc__)


def _table(keys: Iterable[tuple[str, Key[Any]]]) -> str:
    rows, free = ["| key | value | meaning |", "|---|---|---|"], set()
    for name, key in keys:
        free |= set() if key.resume is OnResume.FIXED else {name}
        mark = " †" if {name, name.split(".")[0]} & free else ""
        if not name.startswith(("presets.", "cpu_presets.")):
            rows.append(f"| `{name}`{mark} | {key.kind.words} | {key.meaning} |")
    return "\n".join(rows)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
