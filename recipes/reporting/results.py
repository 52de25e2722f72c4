"""A run's results: each method's value of each metric."""

import math
import statistics
from collections.abc import Mapping
from typing import Any

Results = dict[str, dict[str, Any]]


def over_seeds(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """The median of each metric. A flag such as ``diverged`` is set if any seed's is."""
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    return {key: (any if isinstance(each[0], bool) else statistics.median)(each) for key, each in columns.items()}


def format_table(results: Results) -> str:
    """Metrics down the side and methods across the top."""

    def cell(value: Any) -> str:
        return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)

    metrics = dict.fromkeys(metric for row in results.values() for metric in row)
    rows = [["", *results], *([metric, *(cell(row.get(metric)) for row in results.values())] for metric in metrics)]
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)


def json_safe(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: json_safe(item) for key, item in value.items()}
    if isinstance(value, list):
        return [json_safe(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
