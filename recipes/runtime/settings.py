"""Checking a composed config against its experiment's schema."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from omegaconf import DictConfig, ListConfig, OmegaConf

from torch_minimax.errors import count

from ..schemas import Settings, all_keys, schema_of
from ..schemas.kinds import as_number
from ..schemas.section import nearest


def read_settings(config: DictConfig) -> Settings:
    """Each value by its key's type. The config is left as it is."""
    schema = schema_of(config)
    # What was written out goes first, so that a fault is named at its own key and not at one that is derived from it.
    schema.of(OmegaConf.to_container(config))
    return schema.of(config)


def resolve(config: DictConfig) -> Settings:
    """Resolve ``config``, and put each value in it as it was read: ``8/255`` as a number and ``no`` as false."""
    settings = read_settings(config)
    OmegaConf.resolve(config)
    _put(config, settings)
    if type(settings) is Settings:
        read_fractions(config)
    return settings


def _put(node: DictConfig, read: Mapping[str, Any]) -> None:
    for key, value in read.items():
        if isinstance(given := node[key], DictConfig):
            _put(given, value)
            continue
        if isinstance(value, list) and not isinstance(given, ListConfig):  # One name stays one name.
            value = value[0] if value else None
        if value != given or isinstance(value, (bool, int)):
            node[key] = value


def unread_keys(config: DictConfig, overrides: Sequence[str] | None) -> list[str]:
    """A sentence for each key that was added to an unresolved ``config``, and that has no effect."""
    if type(settings := read_settings(config)) is Settings:
        return []  # Only the user's own recipe knows what it reads.
    text, known = OmegaConf.to_yaml(config), [name for name, _ in settings.every_key()]
    unknown = [key for key in settings.unread() if not re.search(rf"[{{:,]{re.escape(key)}[}}.,]", text)]
    added = [each.lstrip("+").partition("=")[0] for each in overrides or () if each.startswith("+")]
    idle = [key for table in settings.idle() for key in added if f"{key}.".startswith(f"{table}.")]
    return [
        *(f"{key}, which is not a key of {settings.experiment}{nearest(key, known)}" for key in unknown),
        *(f"{key}, since no method of that name runs" for key in idle),
    ]


def read_fractions(config: DictConfig | ListConfig, prefix: str = "") -> None:
    """For a recipe with no schema: turn each value such as ``8/255`` in a resolved config into its number.

    Keys that our own experiments declare, and that take such a value as a name or a path, keep it.
    """
    entries: Any = config.items() if isinstance(config, DictConfig) else enumerate(config)
    for key, value in list(entries):
        name = f"{prefix}{key}"
        if isinstance(value, (DictConfig, ListConfig)):
            read_fractions(value, f"{name}.")
        elif (number := as_number(value)) is not value and not _is_a_name(name, value):
            config[key] = number


def _is_a_name(name: str, value: str) -> bool:
    for declared, key in all_keys():
        with suppress(ValueError):
            if declared == re.sub(r"\.\d+$", "", name) and key.kind(name, value) == value:
                return True
    return False


def whole(key: str, value: Any, least: int = 1) -> int:
    """``count``, under its released name and keywords."""
    return count(key, value, least)
