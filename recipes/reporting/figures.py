"""Figures. Each is saved as a CSV of numbers and an entry in figures.json, and drawn from those alone."""

import io
import json
import math
import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import figure as mpl
from matplotlib import ticker

from ..runtime.files import atomic_write, write_text
from ..runtime.names import method_and_kept
from .csv_files import read_csv, write_csv

_INDEX = "figures.json"
_BLUE, _ORANGE, _GREEN, _RED, _PURPLE = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#7b4fb0"
_PINK, _SKY, _BROWN, _OLIVE, _GREY = "#cc79a7", "#56b4e9", "#8c564b", "#999933", "#777777"
#: A method has the same colour in every figure; those that share one never meet in a default run.
_COLOURS = {
    _BLUE: ("single_loop", "gda", "lifted_primal_dual"),
    _ORANGE: ("pgd", "extragradient", "extra_adam", "gda_paper"),
    _GREEN: ("fgsm", "smoothed_agda", "smoothed_adam", "foam", "coin_betting_doubling", "coin_betting_adaptive"),
    _RED: ("egda", "n_fgsm", "proximal_best_response", "coin_betting", "rmsprop"),
    _PURPLE: ("fast_extragradient", "catalyst", "adam", "coin_betting_restart", "mgda", "free"),
    _PINK: ("extra_anchored_gradient", "mirror_prox", "optimistic_adam"),
    _SKY: ("alternating_gda", "pdhg"),
    _BROWN: ("optimistic_gda", "hard_max"),
    _OLIVE: ("reflected_gda",),
    _GREY: ("natural", "lower bound", "real images"),
    "#000000": ("auto",),
}
_DASHES = ("-", "--", ":", "-.", (0, (7, 3)), (0, (4, 1, 1, 1, 1, 1)))
_SPARE = ("#17becf", "#e7298a", "#66a61e", "#393b79", "#ad494a", "#bd9e39", "#7f3c8d")


def colour(method: str) -> str:
    known = [value for value, methods in _COLOURS.items() if method in methods]
    return known[0] if known else _SPARE[zlib.crc32(method.encode()) % len(_SPARE)]


class Figure:
    """Rows of numbers and a layout that says how to draw them."""

    header: Sequence[str]
    rows: list[Sequence[Any]]

    def layout(self) -> dict[str, Any]:
        raise NotImplementedError

    def save(self, folder: Path, name: str) -> None:
        write_csv(folder / f"{name}.csv", [self.header, *self.rows])
        write_text(folder / _INDEX, json.dumps(_layouts(folder) | {name: self.layout()}, indent=2))
        _draw(folder, name, self.layout())


@dataclass
class Panel:
    """One pair of axes. ``path`` joins the points in the order given, as a trajectory."""

    xlabel: str
    ylabel: str
    title: str = ""
    xscale: str = "linear"
    yscale: str = "linear"
    path: bool = False
    markers: bool = False
    ylim: tuple[float | None, float | None] = (None, None)
    #: Set in a fixed-width font below the axes.
    text: str = ""


class Curves(Figure):
    """Panels of one line per method: the median over seeds, in a band from the lowest to the highest."""

    header = ("panel", "method", "seed", "x", "y")

    def __init__(self, title: str, panels: dict[str, Panel], columns: int = 3) -> None:
        self.title, self.panels, self.columns, self.rows = title, panels, columns, []
        #: Remarks after a method's name in the legend, such as "diverged".
        self.notes: dict[str, str] = {}

    def add(self, panel: str, method: str, points: Iterable[tuple[float, float]], seed: int = 0) -> None:
        self.rows += [(panel, method, seed, x, y) for x, y in points]

    def layout(self) -> dict[str, Any]:
        panels = {key: asdict(panel) for key, panel in self.panels.items()}
        return {"kind": "curves", "title": self.title, "columns": self.columns, "panels": panels, "notes": self.notes}


class Pictures(Figure):
    """Labelled rows of images in [0, 1], each C x H x W with an optional caption."""

    header = ("row", "caption", "channels", "height", "width", "pixels")

    def __init__(self, title: str) -> None:
        self.title, self.rows = title, []

    def add(self, row: str, images: Any, captions: Sequence[str] | None = None) -> None:
        for position, image in enumerate(images):
            pixels = " ".join(f"{value:.3f}" for value in image.flatten().tolist())
            self.rows.append((row, captions[position] if captions else "", *image.shape, pixels))

    def layout(self) -> dict[str, Any]:
        return {"kind": "pictures", "title": self.title}


class Bars(Figure):
    """For each category, a bar per method: a share with its interval, in front of a pale bar for reference."""

    header = ("category", "method", "value", "low", "high", "reference")

    def __init__(self, title: str, label: str) -> None:
        self.title, self.label, self.rows = title, label, []

    def add(self, category: str, method: str, value: float, interval: tuple[float, float], reference: float) -> None:
        self.rows.append((category, method, value, *interval, reference))

    def layout(self) -> dict[str, Any]:
        return {"kind": "bars", "title": self.title, "label": self.label}


def redraw(folder: Path) -> None:
    """Draw all of a run's figures again from its CSV files."""
    if not (layouts := _layouts(folder)):
        raise ValueError(f"{folder} has no {_INDEX}, so it holds no figures to draw")
    for name, layout in layouts.items():
        try:
            _draw(folder, Path(name).name, layout)
        except (KeyError, ValueError) as error:
            raise ValueError(
                f"cannot draw {folder / name}.csv: it needs its header, commas and plain numbers ({error!r})"
            ) from error


def file_names(figure: str) -> list[str]:
    """What :meth:`Figure.save` writes."""
    return [_INDEX, *(f"{figure}.{kind}" for kind in ("csv", "png", "pdf"))]


def files_of(folder: Path) -> list[Path]:
    """Every file that belongs to the folder's figures."""
    names = (name for figure in _layouts(folder) for name in file_names(Path(figure).name))
    return [folder / name for name in dict.fromkeys([*names, _INDEX])]


def _layouts(folder: Path) -> dict[str, Any]:
    return json.loads((folder / _INDEX).read_text(encoding="utf-8")) if (folder / _INDEX).exists() else {}


def _draw(folder: Path, name: str, layout: dict[str, Any]) -> None:
    rows = read_csv(folder / f"{name}.csv")
    figure = {"curves": _draw_curves, "pictures": _draw_pictures, "bars": _draw_bars}[layout["kind"]](rows, layout)
    figure.suptitle(layout["title"])
    for kind, content in as_bytes(figure).items():
        with atomic_write(folder / f"{name}.{kind}") as file:
            file.write(content)


def as_bytes(figure: mpl.Figure) -> dict[str, bytes]:
    """As ``png`` and as ``pdf``."""
    labels = (text for axes in figure.axes for text in (axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts))
    for text in (*figure.texts, *labels):  # A name with dollar signs in it is no formula.
        text.set_parse_math(False)
    figure.savefig(png := io.BytesIO(), format="png", dpi=130)
    figure.set_layout_engine("none")  # laying it out again would take as long as drawing it
    figure.savefig(pdf := io.BytesIO(), format="pdf", metadata={"CreationDate": None})
    return {"png": png.getvalue(), "pdf": pdf.getvalue()}


def _draw_curves(rows: list[dict[str, str]], layout: dict[str, Any]) -> mpl.Figure:
    series: dict[str, Any] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for row in rows:
        series[row["panel"]][row["method"]][row["seed"]].append((float(row["x"]), float(row["y"])))
    columns = min(layout["columns"], len(layout["panels"]))
    lines = max(len(settings["text"].splitlines()) for settings in layout["panels"].values())
    height = math.ceil(len(layout["panels"]) / columns)
    figure = mpl.Figure(figsize=(max(4.2 * columns, 7.0), (3.2 + 0.13 * lines) * height + 1.1), layout="constrained")
    legend, styles = {}, styles_of(dict.fromkeys(row["method"] for row in rows))
    for position, (key, settings) in enumerate(layout["panels"].items(), 1):
        panel, axes = Panel(**settings), figure.add_subplot(height, columns, position)
        axes.set(xlabel=panel.xlabel, ylabel=panel.ylabel, xscale=panel.xscale, yscale=panel.yscale)
        axes.set_title(panel.title, fontsize=10)
        axes.grid(alpha=0.25)
        if panel.text:
            below: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points", "va": "top"}
            axes.annotate(panel.text, (0.05, 0), (0, -40), family="monospace", fontsize=7.5, **below)
        for method, seeds in series[key].items():
            legend[method] = _draw_method(axes, panel, list(seeds.values()), styles[method])
        axes.set_ylim(*panel.ylim)
        if panel.yscale == "log":
            axes.yaxis.set_minor_formatter(ticker.NullFormatter())
            _label_a_narrow_range(axes.yaxis, 100)
        if panel.xscale == "linear":
            axes.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        else:
            axes.xaxis.set_minor_formatter(ticker.NullFormatter())
            _label_a_narrow_range(axes.xaxis, 60)
    labels = [f"{method} ({layout['notes'][method]})" if method in layout["notes"] else method for method in legend]
    if legend:
        add_legend(figure, [*legend.values()], labels)
    return figure


def add_legend(figure: mpl.Figure, handles: list[Any], labels: list[str]) -> None:
    """The labels are set afterwards, since Matplotlib leaves out one that starts with an underscore."""
    columns = max(1, int(figure.get_figwidth() / (0.085 * max(map(len, labels)) + 0.7)))
    figure.set_figheight(figure.get_figheight() + 0.25 * (math.ceil(len(labels) / columns) - 1))
    legend = figure.legend(handles, [""] * len(labels), loc="outside lower center", ncols=columns, frameon=False)
    for text, label in zip(legend.get_texts(), labels):
        text.set(text=label, parse_math=False)


def styles_of(methods: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Methods that share a colour differ in their dashes, as one method's kept weights do."""
    styles: dict[str, dict[str, Any]] = {}
    for method in methods:
        shade = colour(method_and_kept(method.split(" [")[0])[0])
        earlier = sum(style["color"] == shade for style in styles.values()) + (method in ("lower bound", "real images"))
        styles[method] = {"color": shade, "linestyle": _DASHES[earlier % len(_DASHES)], "linewidth": 1.5}
    return styles


def _label_a_narrow_range(axis: Any, ratio: float) -> None:
    """Powers of ten alone would leave a logarithmic axis with one or two labels."""
    low, high = axis.get_view_interval()
    if high < ratio * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high > 5 * low else range(1, 10)))
        axis.set_major_formatter("{x:g}")


def _draw_method(axes: Any, panel: Panel, seeds: list[list[tuple[float, float]]], style: dict[str, Any]) -> Any:
    if panel.path:
        return axes.plot(*zip(*seeds[0]), marker="o", markersize=2, **style | {"linewidth": 0.9})[0]
    # Seeds are matched by position: they share their x values, or nearly so where x is a time.
    table = np.full((len(seeds), max(map(len, seeds)), 2), np.nan)
    for index, points in enumerate(seeds):
        table[index, : len(points)] = points
    masked = np.ma.masked_invalid(table)
    x, y = np.ma.median(masked[..., 0], axis=0), masked[..., 1]
    if panel.yscale == "log":
        y = np.ma.masked_outside(y, 1e-100, 1e100)
    if panel.xscale == "log":
        x = np.ma.masked_less_equal(x, 0)
    if len(seeds) > 1:
        axes.fill_between(x, y.min(axis=0), y.max(axis=0), color=style["color"], alpha=0.18, linewidth=0)
    return axes.plot(x, np.ma.median(y, axis=0), marker="o" if panel.markers else None, markersize=4, **style)[0]


def _draw_bars(rows: list[dict[str, str]], layout: dict[str, Any]) -> mpl.Figure:
    methods = list(dict.fromkeys(row["method"] for row in rows))
    figure = mpl.Figure(figsize=(7.0, 1.5 + 0.16 * len(rows) + 0.1 * len(rows) / len(methods)), layout="constrained")
    axes, height = figure.add_subplot(xlim=(0, 1), xlabel=layout["label"]), 0.8 / len(methods)
    bars, styles = [], styles_of(methods)
    for position, method in enumerate(methods):
        own = [row for row in rows if row["method"] == method]
        value, low, high, reference = (np.array([float(row[key]) for row in own]) for key in Bars.header[2:])
        places = np.arange(len(own)) - 0.4 + height * (position + 0.5)
        shade, hatch = styles[method]["color"], {"-": "", "--": "////"}.get(styles[method]["linestyle"], "....")
        axes.barh(places, reference, height, color=shade, alpha=0.2)
        bars.append(axes.barh(places, value, height, color=shade, hatch=hatch, edgecolor="white", linewidth=0))
        axes.hlines(places, low, high, color="black", linewidth=1)
    axes.set_yticks(range(len(own)), [row["category"] for row in own], parse_math=False)
    axes.set_ylim(len(own) - 0.5, -0.5)
    axes.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    add_legend(figure, bars, methods)
    return figure


def _draw_pictures(rows: list[dict[str, str]], layout: dict[str, Any]) -> mpl.Figure:
    grouped = defaultdict(list)
    for row in rows:
        grouped[row["row"]].append(row)
    width = max(map(len, grouped.values()))
    cell = 1.15 if any(row["caption"] for row in rows) else 0.62
    figure = mpl.Figure(figsize=(cell * 0.9 * width + 1.7, cell * len(grouped) + 0.5), layout="constrained")
    for line, (label, pictures) in enumerate(grouped.items()):
        for column, row in enumerate(pictures):
            shape = [int(row[key]) for key in ("channels", "height", "width")]
            image = np.array(row["pixels"].split(), dtype=float).reshape(shape).clip(0, 1)
            axes = figure.add_subplot(len(grouped), width, line * width + column + 1, xticks=[], yticks=[])
            axes.imshow(image.transpose(1, 2, 0) if shape[0] == 3 else image[0], cmap="gray", vmin=0, vmax=1)
            if row["caption"]:
                axes.set_xlabel(row["caption"], fontsize=8, color=_RED if row["caption"].startswith("✗") else "black")
            if column == 0:
                axes.set_ylabel(label, rotation=0, ha="right", va="center", fontsize=9)
    return figure
