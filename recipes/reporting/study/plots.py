"""A table's main metric against one of its settings."""

import math
from collections import defaultdict
from typing import Any

from matplotlib import figure as mpl

from ..figures import add_legend, styles_of
from .metrics import Estimate, is_share, label
from .settings import as_text, in_order
from .table import Table, is_number

_MOST_PANELS, _COLUMNS, _MOST_TICKS = 6, 3, 8

#: Along one line: the setting's value, and the metric there.
Points = list[tuple[Any, Estimate]]


def against(table: Table, key: str) -> mpl.Figure:
    """A line for each method, in a panel for each combination of the other settings if there are few."""
    metric, series = table.leading[0], defaultdict[tuple[str, str], Points](list)
    for row in table.rows:
        if estimate := row.estimate(metric):
            series[table.where(row, without=key), row.method].append((row.settings[key], estimate))
    others = list(dict.fromkeys(where for where, _ in series))
    titles = others if len(others) <= _MOST_PANELS else ["at every value of the other settings"]
    columns = min(len(titles), _COLUMNS)
    lines = math.ceil(len(titles) / columns)
    figure = mpl.Figure(figsize=(max(6.0, 3.6 * columns), 3.0 * lines + 1.0), layout="constrained")
    panels = figure.subplots(lines, columns, sharey=True, squeeze=False).flatten()
    values = sorted({value for points in series.values() for value, _ in points}, key=in_order)
    methods = [name for name in table.methods if any(name == method for _, method in series)]
    styles, handles, unit = styles_of(methods), {}, 100 if is_share(metric) else 1
    for axes in panels[len(titles) :]:
        axes.remove()
    for axes, title in zip(panels, titles):
        axes.set_title(title, fontsize=10)
        axes.set(xlabel=key, ylabel=label(metric) if axes.get_subplotspec().is_first_col() else "")
        axes.grid(alpha=0.25)
        places = _lay_out(axes, key, values)
        for (where, method), points in series.items():
            if where == title or title not in others:
                # Each method is moved aside a little, so that the intervals do not hide each other.
                shift = (methods.index(method) - (len(methods) - 1) / 2) * min(0.012, 0.08 / len(methods))
                handles[method] = _draw(axes, places, shift, points, unit, styles[method], all(map(is_number, values)))
    means = [estimate.mean for points in series.values() for _, estimate in points]
    if not is_share(metric) and 0 < 100 * min(means) < max(means):
        panels[0].set_yscale("log")
    kinds = sorted({estimate.over for points in series.values() for _, estimate in points} - {""})
    figure.suptitle(f"{label(metric, unit=False)}" + f", with 95% intervals over {' or '.join(kinds)}" * bool(kinds))
    add_legend(figure, [handles[name] for name in methods], methods)
    return figure


def _lay_out(axes: Any, key: str, values: list[Any]) -> dict[Any, float]:
    """Each value's place from 0 to 1: by its size, by its logarithm if they span decades, or else by its rank."""
    sizes = list(map(float, range(len(values))))
    if all(map(is_number, values)):
        sizes = [math.log(each) for each in values] if 0 < 30 * values[0] <= values[-1] else values
    places = {value: (size - sizes[0]) / ((sizes[-1] - sizes[0]) or 1) for value, size in zip(values, sizes)}
    ticks = values[:1]
    for value in values[1:]:
        ticks += [value] * (places[value] - places[ticks[-1]] >= 1 / _MOST_TICKS or not is_number(value))
    names = [as_text(key, value) for value in ticks]
    tilt = {"rotation": 25, "ha": "right"} if sum(map(len, names)) > 36 else {}
    axes.set_xticks([places[value] for value in ticks], names, parse_math=False, **tilt)
    axes.set_xlim(-0.15, 1.15)
    return places


def _draw(
    axes: Any, places: dict[Any, float], shift: float, points: Points, unit: int, style: dict[str, Any], joined: bool
) -> Any:
    x = [places[value] + shift for value, _ in points]
    for place, (_, estimate) in zip(x, points):
        if estimate.low is not None and estimate.high is not None:
            ends = [unit * estimate.low, unit * estimate.high]
            axes.vlines(place, *([min(100, max(0, each)) for each in ends] if unit > 1 else ends), style["color"], lw=1)
    marker = {"-": "o", "--": "s"}.get(style["linestyle"], "^")
    line = style if joined else style | {"linestyle": "none"}
    return axes.plot(x, [unit * estimate.mean for _, estimate in points], marker=marker, markersize=5, **line)[0]
