"""Reading and checking config values. Each message shows the key as it is typed on the command line."""

import math
import re
from collections.abc import Collection
from typing import Any, TypeVar

from omegaconf import DictConfig, ListConfig

import torch_minimax as tm

T = TypeVar("T")
_FRACTION = re.compile(r"(-?\d*\.?\d+\.?) */ *(\d*\.?\d+\.?)")
#: Keys whose values may look like fractions and are not.
_TEXT_KEYS = (
    "out_dir",
    "run",
    "weights",
    "root",
    "path",
    "test_path",
    "prefix",
    "positive",
    "label_column",
    "drop_columns",
)


def read_fractions(config: DictConfig | ListConfig) -> None:
    """Turn each value such as ``8/255`` in a resolved config into its number."""
    entries: Any = config.items() if isinstance(config, DictConfig) else enumerate(config)
    for key, value in list(entries):
        if key in _TEXT_KEYS:
            continue
        if isinstance(value, (DictConfig, ListConfig)):
            read_fractions(value)
        elif isinstance(value, str) and (parts := _FRACTION.fullmatch(value)):
            _require(float(parts[2]) > 0, key, value, "a number")
            config[key] = float(parts[1]) / float(parts[2])


def _require(holds: bool, key: str, value: Any, wanted: str) -> None:
    if not holds:
        raise ValueError(f"{key}={value} is not valid: {key} must be {wanted}")


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, (int, float)) and not isinstance(value, bool) and math.isfinite(value)


def whole(key: str, value: Any, least: int = 1) -> int:
    _require(_is_finite_number(value) and value == int(value) >= least, key, value, f"a whole number from {least} up")
    return int(value)


def non_negative(key: str, value: Any) -> float:
    _require(_is_finite_number(value) and value >= 0, key, value, "a number, at least 0")
    return float(value)


def positive(key: str, value: Any, most: float = math.inf) -> float:
    wanted = "a number above 0" + (f" and at most {most:g}" if most < math.inf else "")
    _require(_is_finite_number(value) and 0 < value <= most, key, value, wanted)
    return float(value)


def one_of(key: str, value: T, options: Collection[Any]) -> T:
    _require(value in list(options), key, value, f"one of {', '.join(map(repr, options))}")
    return value


def norm_name(norm: Any) -> str:
    """In its one spelling."""
    return tm.PGD(0, norm=norm).norm
