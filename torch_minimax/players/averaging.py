"""Running averages of the iterates."""

from typing import Any

from ..errors import number

Average = str | float | None


def as_average(value: Any) -> Average:
    if value is None or value == "uniform":
        return value
    if isinstance(value, str) or not number("average", value) < 1:
        raise ValueError(f"average must be None, 'uniform' or an EMA decay in [0, 1), got {value!r}")
    return float(value)


def newest_weight(average: str | float, seen: int) -> float:
    """The share of the newest iterate, given how many came before. The first one starts the average."""
    return 1 / (seen + 1) if isinstance(average, str) or seen == 0 else 1 - average
