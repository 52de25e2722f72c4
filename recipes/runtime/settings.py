"""Reading config values that are written as fractions."""

import re
from typing import Any

from omegaconf import DictConfig, ListConfig

from torch_minimax.errors import count, positive

_FRACTION = re.compile(r"(-?\d*\.?\d+\.?) */ *(\d*\.?\d+\.?)")
#: Keys whose value is one path or name.
PATH_KEYS = {"out_dir", "run", "weights", "weights_key", "pretrained", "split", "root", "path", "test_path", "prefix"}
#: Keys whose values may look like fractions and are not.
_TEXT_KEYS = PATH_KEYS | {"classes", "positive", "label_column", "drop_columns"}


def read_fractions(config: DictConfig | ListConfig) -> None:
    """Turn each value such as ``8/255`` in a resolved config into its number."""
    entries: Any = config.items() if isinstance(config, DictConfig) else enumerate(config)
    for key, value in list(entries):
        if key in _TEXT_KEYS:
            continue
        if isinstance(value, (DictConfig, ListConfig)):
            read_fractions(value)
        elif isinstance(value, str) and (parts := _FRACTION.fullmatch(value)):
            config[key] = float(parts[1]) / positive(f"the denominator of {key}={value}", float(parts[2]))


def whole(key: str, value: Any, least: int = 1) -> int:
    """``count``, under its released name and keywords."""
    return count(key, value, least)
