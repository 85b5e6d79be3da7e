"""The Matplotlib figures of `Model.plot`."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from lowrank_spark.errors import InputError, needed_for
from lowrank_spark.kinds import KINDS
from lowrank_spark.printable import labels_apart, number, short_label
from lowrank_spark.report import choosing
from lowrank_spark.report.choosing import ShownLabel
from lowrank_spark.report.data_section import LabelView
from lowrank_spark.report.density_views import DensityMap, density_maps
from lowrank_spark.report.joint_views import LikeliestY, PairMap, likeliest_y, tick_texts
from lowrank_spark.report.mixed_views import LabelHistogram, label_histograms
from lowrank_spark.report.scales import Scale, as_drawn
from lowrank_spark.serving.loaded_run import Selection
from lowrank_spark.storage.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABELS, _ACROSS = 9, 3  # by default, a grid of three by three panels
_MOST_PANELS = 60  # more would not be legible
_TITLE_LETTERS, _GROUP_LETTERS = 28, 44  # that fit above a panel
_DECADES = 4  # that a colour scale spans below its peak
_COUNTED, _ESTIMATED, _MARK = "#b4c4d6", "#17497a", "#b3261e"

_View = TypeVar("_View", bound=LabelView)
_Plot = Callable[[Estimate, Sequence[ShownLabel], Sequence[int]], "Figure"]
"""A kind's figure, of either some labels or some whole groups."""


def plot(estimate: Estimate, labels: object, groups: object) -> "Figure":
    """The implementation of `Model.plot`."""
    if groups is None and estimate.spec.group_by and not estimate.spec.label_axes:
        labels, groups = None, labels
    asked = Selection.of(groups, labels, None)
    for name, chosen in (("labels", asked.labels), ("groups", asked.groups)):
        if chosen is not None and not 0 < len(chosen) <= _MOST_PANELS:
            raise InputError(f"choose from 1 to {_MOST_PANELS} {name} to draw, not {len(chosen)}")
    ids = choosing.asked_groups(estimate, asked.groups) if asked.groups else []
    shown = choosing.asked_labels(estimate, asked.labels, ids, _MOST_PANELS) if asked.labels else []
    draw: _Plot = KINDS[estimate.spec.kind].load("figure")
    return draw(estimate, shown, [] if shown else ids or [estimate.largest_group.group_id])


def plot_joint(estimate: Estimate, labels: Sequence[ShownLabel], groups: Sequence[int]) -> "Figure":
    x, y = short_label(estimate.spec.x), short_label(estimate.spec.y)
    if labels:
        return _draw_label_panels(
            likeliest_y(estimate, labels), _draw_shares, "% of the label's events", y
        )
    (figure, pairs), names = _side_by_side(len(groups)), choosing.group_names(estimate, groups)
    for pair, group in zip(pairs, groups, strict=True):
        _draw_pairs(figure, pair, PairMap.of(estimate, group))
        _name(pair, y, x, names[group])
    return figure


def plot_density(estimate: Estimate, _: Sequence[ShownLabel], groups: Sequence[int]) -> "Figure":
    figure, pairs = _side_by_side(len(groups))
    for pair, density in zip(pairs, density_maps(estimate, groups), strict=True):
        _draw_density(figure, pair, density)
    return figure


def plot_mixed(estimate: Estimate, labels: Sequence[ShownLabel], groups: Sequence[int]) -> "Figure":
    for group in groups:
        largest = choosing.largest_labels(estimate, max(_LABELS // len(groups), 1), [group])
        labels = [*labels, *largest]
    histograms = label_histograms(estimate, labels)
    return _draw_label_panels(histograms, _draw_histogram, short_label(estimate.spec.y), "events")


def _side_by_side(groups: int) -> tuple["Figure", list[list["Axes"]]]:
    """For each group, a panel of its counts and one of its estimate."""
    figure, panels = _canvas(groups, 2, row_height=5.2)
    return figure, [panels[2 * row : 2 * row + 2] for row in range(groups)]


def _canvas(rows: int, columns: int, row_height: float) -> tuple["Figure", list["Axes"]]:
    with needed_for("a figure"):
        from lowrank_spark.report.notebook_figure import NotebookFigure
    figure = NotebookFigure(figsize=(11, 0.6 + rows * row_height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def _draw_label_panels(
    views: Sequence[_View], draw: Callable[["Axes", _View], None], across_name: str, up_name: str
) -> "Figure":
    labels, across = [view.label for view in views], min(len(views), _ACROSS)
    figure, panels = _canvas(math.ceil(len(labels) / across), across, row_height=2.8)
    for panel, view in zip(panels, views, strict=False):
        draw(panel, view)
    names = labels_apart([label.name for label in labels], _TITLE_LETTERS)
    groups = labels_apart([label.group for label in labels], _GROUP_LETTERS)
    for panel, label, name, group in zip(panels, labels, names, groups, strict=False):
        title = f"{name} ({label.events:,} events)\n{group}"
        panel.set_title(title.strip(), size=10, parse_math=False)
        panel.tick_params(labelsize=8)
    for panel in panels[len(labels) :]:
        panel.remove()
    panels[0].legend(fontsize=8)
    figure.supxlabel(across_name, parse_math=False, size=10)
    figure.supylabel(up_name, parse_math=False, size=10)
    return figure


def _draw_histogram(panel: "Axes", histogram: LabelHistogram) -> None:
    scale, p99 = histogram.scale, histogram.figures.values["p99"]
    edges, widths = as_drawn(scale.edges, scale.seconds), scale.relative_widths
    panel.stairs(histogram.counted / widths, edges, fill=True, color=_COUNTED, label="counted")
    panel.stairs(histogram.estimated / widths, edges, color=_ESTIMATED, label="estimated")
    if p99 <= scale.edges[-1]:
        at = as_drawn(np.array([p99]), scale.seconds)[0]
        panel.axvline(at, color=_MARK, linestyle="--", linewidth=1, label="p99")
    _set_scale(panel, "x", scale)


def _draw_shares(panel: "Axes", shares: LikeliestY) -> None:
    places, counted = np.arange(len(shares.names)), 100 * shares.counted / shares.label.events
    panel.barh(places - 0.2, counted, 0.4, color=_COUNTED, label="counted")
    panel.barh(places + 0.2, 100 * shares.estimated, 0.4, color=_ESTIMATED, label="estimated")
    panel.set_yticks(places, tick_texts(shares.names), parse_math=False)
    panel.invert_yaxis()


def _draw_pairs(figure: "Figure", panels: Sequence["Axes"], pairs: PairMap) -> None:
    colours = _colours(max(pairs.counted.max(), pairs.estimated.max()))
    rows, columns = tick_texts(pairs.x_names), tick_texts(pairs.y_names)
    for panel, events in zip(panels, (pairs.counted, pairs.estimated), strict=True):
        mesh = panel.imshow(events, aspect="auto", **colours)
        panel.set_yticks(range(len(rows)), rows, size=7, parse_math=False)
        panel.set_xticks(range(len(columns)), columns, size=7, rotation=90, parse_math=False)
    figure.colorbar(mesh, ax=panels, label="events", shrink=0.8, extend="min")


def _draw_density(figure: "Figure", panels: Sequence["Axes"], density: DensityMap) -> None:
    sides = [events / density.relative_areas for events in (density.counted, density.estimated)]
    colours = _colours(np.max(sides))
    edges = [as_drawn(scale.edges, scale.seconds) for scale in density.scales]
    for panel, events in zip(panels, sides, strict=True):
        mesh = panel.pcolormesh(*edges, events, rasterized=True, **colours)
        for axis, scale in zip("xy", density.scales, strict=True):
            _set_scale(panel, axis, scale)
        if density.aspect:
            panel.set_aspect(density.aspect)
    _name(panels, density.names[0], density.names[1], density.group)
    figure.colorbar(mesh, ax=panels, label="events in a cell", shrink=0.8, extend="min")


def _set_scale(panel: "Axes", axis: str, scale: Scale) -> None:
    set_scale = panel.set_xscale if axis == "x" else panel.set_yscale
    if scale.linear_width and scale.edges[0] > 0:
        set_scale("log")
    elif scale.linear_width:
        set_scale("asinh", linear_width=scale.linear_width)
        # Matplotlib's own ticks collide round 0.
        powers = 10.0 ** (math.ceil(math.log10(scale.linear_width)) + np.arange(15))
        ticks = [t for t in (*-powers, 0, *powers) if scale.edges[0] <= t <= scale.edges[-1]]
        (panel.xaxis if axis == "x" else panel.yaxis).set_ticks(ticks, [*map(number, ticks)])
    elif scale.seconds and axis == "x":
        panel.tick_params("x", rotation=30)
    elif not scale.seconds:
        panel.locator_params("x" if axis == "x" else "y", nbins=5)


def _name(panels: Sequence["Axes"], across: str, up: str, group: str) -> None:
    for panel, title in zip(panels, ("Observed", "Estimated"), strict=True):
        panel.set_title(f"{title}: {group}" if group else title, parse_math=False)
        panel.set_xlabel(across, parse_math=False)
    panels[0].set_ylabel(up, parse_math=False)


def _colours(peak: float) -> dict[str, Any]:
    from matplotlib.colors import LogNorm

    return {"norm": LogNorm((peak or 1) / 10**_DECADES, peak or 1), "cmap": "YlGnBu"}
