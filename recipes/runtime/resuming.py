"""A resumed run goes on with the settings that it stored, whatever the defaults have become."""

import copy
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from ..schemas import all_keys, schema_of
from ..schemas.kinds import as_flag, as_number
from ..schemas.section import NONE_GIVEN, OnResume
from .building import as_dict, target_of
from .settings import resolve


def keys_that_are(*wanted: OnResume) -> set[str]:
    return {name for name, key in all_keys() if key.resume in wanted}


_OF_THE_COMMAND = keys_that_are(OnResume.OF_THE_COMMAND)
_MAY_MOVE = keys_that_are(OnResume.MAY_MOVE)
_MAY_CHANGE = keys_that_are(OnResume.MAY_CHANGE, OnResume.MAY_MOVE)


def restore_settings(config: DictConfig, path: Path, overrides: Sequence[str] | None) -> list[str]:
    """Put the settings stored at ``path`` into an unresolved ``config``. Returns those that replaced other values.

    ``overrides`` are the command's arguments. Without them, each value that is not derived from another counts as one.
    """
    former = {name: key.formerly for name, key in schema_of(config).declared().items()}
    stored = leaves(
        {name: was for name, was in former.items() if was is not NONE_GIVEN} | as_dict(OmegaConf.load(path))
    )
    today, given = resolved_leaves(config), _given(config, overrides)
    kept = {
        key: value
        for key, value in stored.items()
        if not within(key, _OF_THE_COMMAND) and not (key in given and within(key, _MAY_CHANGE))
    }
    if any(within(key, ["eval"]) and (key == "eval.name" or key not in stored) for key in given):
        kept = {key: value for key, value in kept.items() if not within(key, ["eval"])}  # other attacks were asked for
    asked = {key for key in kept if key in given or any(each.startswith(f"{key}.") for each in given)}
    clashes = [key for key in kept if key in asked and _differ(today.get(key, ...), kept[key])]
    if "method" in given and _names(stored.get("method")) - _names(today["method"]):
        clashes.append("method")  # one may be added, but leaving one out would drop its results
    if clashes:
        was = ", ".join(f"{key}={stored[key]} (now {today.get(key, 'set')})" for key in clashes[:5])
        raise ValueError(f"cannot resume {path.parent} with other settings: it ran with {was}")
    added = (given & set(typed_keys(overrides or []))) - stored.keys()
    if added := {key for key in added if not within(key, [*_MAY_CHANGE, *_OF_THE_COMMAND])}:
        raise ValueError(f"cannot resume {path.parent} with other settings: it ran without {', '.join(sorted(added))}")
    replaced = [key for key in kept if _differ(today.get(key, kept[key]), kept[key]) and not within(key, ["presets"])]
    with open_dict(config):
        # Today's arguments do not fit another network or attack.
        for node in (key.rpartition(".")[0] for key in replaced if key.endswith(("._target_", "eval.name"))):
            OmegaConf.update(config, node, {}, merge=False)
        for key, value in (kept | {key: today[key] for key in given}).items():
            OmegaConf.update(config, key, value, merge=False)
    return [f"{key}={kept[key]}" for key in replaced]


def _given(config: DictConfig, overrides: Sequence[str] | None) -> set[str]:
    written = leaves(OmegaConf.to_container(config))
    literal = {key for key, value in written.items() if "${" not in str(value)}
    if overrides is None:
        return {key for key in literal if not within(key, ["presets"])}
    typed = ["experiment", *typed_keys(overrides)]
    return {key for key in written if key in typed or (key in literal - _MAY_MOVE and within(key, typed))}


def _differ(first: Any, second: Any) -> bool:
    """Two of our import paths may name one thing, if it has moved. A release may have stored ``no`` or 12 as text."""
    if isinstance(first, str) != isinstance(second, str):
        return str(first) != str(second) and as_flag(as_number(first)) != as_flag(as_number(second))
    if first != second and all(str(each).startswith("torch_minimax.") for each in (first, second)):
        return target_of({"_target_": first}) is not target_of({"_target_": second})
    return bool(first != second)


def _names(methods: Any) -> set[str]:
    return set(methods if isinstance(methods, list) else [methods]) - {None}


def typed_keys(overrides: Sequence[str]) -> list[str]:
    return [re.split("[=@]", each.lstrip("+~"))[0] for each in overrides]


def differences(config: DictConfig, path: Path) -> list[str]:
    """The keys in which the run stored at ``path`` is not what ``config`` would make."""
    stored, today = leaves(as_dict(OmegaConf.load(path))), resolved_leaves(config)
    return [key for key in differing(stored, today) if not within(key, ["presets"])]


def differing(first: dict[str, Any], second: dict[str, Any], keys: Iterable[str] | None = None) -> list[str]:
    """Among ``keys``, or else those that both have, the ones with other values. Only a run's own settings count."""
    keys = [key for key in first if key in second] if keys is None else keys
    ignored = (*_OF_THE_COMMAND, *_MAY_MOVE)
    return [key for key in keys if _differ(first.get(key, ...), second.get(key, ...)) and not within(key, ignored)]


def goes_beyond(config: DictConfig, path: Path, overrides: Sequence[str] | None) -> bool:
    """Whether a resumed ``config`` asks for anything that the run stored at ``path`` has not done."""
    stored, typed = leaves(as_dict(OmegaConf.load(path))), typed_keys(overrides or [])
    added = [key for key in resolved_leaves(config).keys() - stored.keys() if key in typed]
    return any(not within(key, _OF_THE_COMMAND) for key in (*added, *differences(config, path)))


def resolved_leaves(config: DictConfig) -> dict[str, Any]:
    """Each value as a run would store it."""
    resolve(config := copy.deepcopy(config))
    return leaves(as_dict(config))


def leaves(node: Any, prefix: str = "") -> dict[str, Any]:
    if not isinstance(node, dict):
        return {prefix[:-1]: node}
    return {k: v for key, value in node.items() for k, v in leaves(value, f"{prefix}{key!s}.").items()}


def within(key: str, parents: Iterable[str]) -> bool:
    return any(f"{key}.".startswith(f"{parent}.") for parent in parents)
