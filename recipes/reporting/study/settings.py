"""Which settings make two runs different, and which of them a reader needs to tell the runs apart."""

import json
from collections.abc import Sequence
from typing import Any

from torch_minimax.robust import radius_text

from ...runtime.resuming import keys_that_are, leaves, typed_keys, within
from ...schemas import schema_of
from ...schemas.section import NONE_GIVEN, OnResume
from .runs import StoredRun

#: These choose the rows and the seeds, or only hold defaults of other keys. No result depends on them.
_NOT_SETTINGS = {"experiment", "seed", "seeds", "method", "baselines", "keep", "redraw", "device"}
_NOT_SETTINGS |= {"presets", "cpu", "cpu_presets", "tunings", *keys_that_are(OnResume.OF_THE_COMMAND)}
#: Stands for the images themselves, which may have changed under one path.
FINGERPRINT = "data.fingerprint"

Values = dict[str, Any]


def settings_of(run: StoredRun) -> Values:
    """By their dotted keys. A key that is newer than the run has the value that the run acted by."""
    keys = schema_of(run.config).declared().items()
    older = {name: key.default if key.formerly is NONE_GIVEN else key.formerly for name, key in keys}
    config = run.config | {name: was for name, was in older.items() if name not in run.config and was is not NONE_GIVEN}
    found = leaves({name: value for name, value in config.items() if name not in _NOT_SETTINGS})
    return {
        key: value if isinstance(value, (str, int, float)) else json.dumps(value, default=str, ensure_ascii=False)
        for key, value in found.items()
        if value is not None and not within(key, _NOT_SETTINGS)
    }


def with_fingerprints(runs: Sequence[StoredRun]) -> dict[StoredRun, Values]:
    """Each run's settings. They have a fingerprint only where runs that are otherwise alike read different images."""
    settings = {run: settings_of(run) for run in runs}
    alike = {run: frozenset(values.items()) for run, values in settings.items()}
    recorded = {(alike[run], run.data) for run in runs if run.data}
    if len(recorded) == len({values for values, _ in recorded}):
        return settings
    return {run: values | {FINGERPRINT: run.data} for run, values in settings.items()}


def varying_keys(settings: Sequence[Values]) -> list[str]:
    keys = dict.fromkeys(key for values in settings for key in values)
    return [key for key in keys if len({values.get(key) for values in settings}) > 1]


def telling_keys(settings: dict[StoredRun, Values]) -> list[str]:
    """The varying keys that a command gave, and as few others as tell the runs apart.

    One choice such as ``data=mnist`` changes a dozen keys, and its name says it all.
    """

    def kinds(keys: Sequence[str]) -> int:
        return len({tuple(values.get(key) for key in keys) for values in settings.values()})

    varying = varying_keys([*settings.values()])
    typed = [key for run in settings for each in run.commands for key in typed_keys(each.get("overrides", ()))]
    named = (next((each for each in (key, f"{key}.name", f"{key}._target_") if each in varying), "") for key in typed)
    chosen = [key for key in dict.fromkeys(named) if key]
    for key in sorted(varying, key=lambda key: (not key.endswith(".name"), key.count("."))):
        if kinds([*chosen, key]) > kinds(chosen):
            chosen.append(key)
    return chosen


def as_text(key: str, value: Any) -> str:
    """As it would be typed. The import paths of this package's own parts are cut to their last word."""
    if value is None or isinstance(value, bool):
        return json.dumps(value)
    if key == "epsilon" and isinstance(value, float):
        return radius_text(value)
    is_ours = key.endswith("_target_") and str(value).startswith("torch_minimax.recipes.models.")
    return str(value).rpartition(".")[2] if is_ours else str(value)


def in_order(value: Any) -> tuple[int, float, str]:
    """A key for sorting values of any type."""
    return (1, value, "") if isinstance(value, (int, float)) else (2 * (value is not None), 0, str(value))
