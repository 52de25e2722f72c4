"""Turning config nodes into objects."""

import inspect
from collections.abc import Mapping
from importlib import resources
from typing import Any

import hydra
from omegaconf import OmegaConf


def as_dict(node: Any) -> dict[str, Any]:
    """A config node in built-in types."""
    return OmegaConf.to_container(node, resolve=True) if OmegaConf.is_config(node) else dict(node)  # type: ignore[return-value]


def read_group(group: str) -> list[dict[str, Any]]:
    """Every config in a folder of conf/, in order of file name and with interpolations left as text."""
    files = sorted((resources.files("torch_minimax.conf") / group).iterdir(), key=lambda file: file.name)
    configs = [OmegaConf.create(file.read_text(encoding="utf-8")) for file in files if file.name.endswith(".yaml")]
    return [OmegaConf.to_container(config) for config in configs]  # type: ignore[misc]


def parameters_of(spec: Mapping[str, Any]) -> Mapping[str, inspect.Parameter]:
    """The named parameters of ``spec``'s ``_target_``."""
    return inspect.signature(target_of(spec)).parameters


def build(spec: Mapping[str, Any], *args: Any, **offers: Any) -> Any:
    """Call ``spec``'s ``_target_``, adding those ``offers`` that it names and ``spec`` leaves out or null."""
    settings = {key: value for key, value in as_dict(spec).items() if key != "_target_"}
    for key, value in settings.items():
        if isinstance(value, Mapping) and "_target_" in value:
            settings[key] = hydra.utils.instantiate(value, _convert_="all")
    named = parameters_of(spec)
    settings |= {key: value for key, value in offers.items() if key in named and settings.get(key) is None}
    return target_of(spec)(*args, **settings)


def target_of(spec: Mapping[str, Any]) -> Any:
    return imported("_target_", spec["_target_"])


def imported(key: str, path: str) -> Any:
    """What an import path names. An error names the ``key`` that gave it."""
    try:
        return hydra.utils.get_object(path)
    except ImportError as error:
        missing = getattr(error.__cause__, "name", None)
        remedy = f". Run pip install {missing}" if missing in ("timm", "transformers") else ""
        raise ValueError(f"cannot import {key}={path}: {error.__cause__ or error}{remedy}") from error
