"""Draws tracks over roads."""

import math
import os
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.data.projection import Projection
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.tracks import Points
from spaam_core.formats.backgrounds import Background
from spaam_core.formats.files.atomic import atomic_output, naming_failures
from spaam_core.formats.files.source import FilePath

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
_BACKGROUND, _ROAD, _TEXT, _FAINT = "#0e1319", "#2b3541", "#e6ebf0", "#93a1b0"
_PALETTE = np.array(
    ["#4cc9f0", "#f9c74f", "#f3722c", "#90e06d", "#f772b5", "#b79cff", "#43d9ad", "#ff8f8f", "#7aa7ff"]
)
# The legend and colour map of each measure.
_MEASURES = {"speed": ("speed (m/s)", "Spectral"), "confidence": ("link confidence", "RdYlBu")}
_SHADES = 32
_WIDTH_IN, _HEADER_IN = 10.0, 0.75
_LANE_M = 3.6
_MIN_SPAN_M = 50.0
_POINTS_PER_INCH = 72
_MAX_BACKGROUND_PX = 4000
_BACKGROUND_OPACITY = 0.6  # so that the tracks stand out


def plot_tracks(
    path: FilePath,
    points: Points,
    roads: RoadMap | None = None,
    *,
    lonlat: bool = False,
    colour: str = "track",
    title: str = "Vehicle tracks",
    width_px: int = 2000,
    y_down: bool = False,
    background: Background | None = None,
    area: Floats | None = None,
) -> None:
    """Write a PNG, SVG, PDF or JPEG picture. `colour` is `track`, `speed` or `confidence`.

    The picture is framed around the positions in `area`, or else around the tracks.
    """
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in _FORMATS:
        raise InputError(f"cannot tell how to write {os.fspath(path)}; end it with .png, .svg, .pdf or .jpg")
    if colour != "track" and colour not in _MEASURES:
        raise InputError(f"colour is {colour!r}; it must be track, speed or confidence")
    if np.isnan(points.position).any():
        raise InputError("the tracks have no positions to draw; they need x and y, or lon and lat")
    if not len(points) and roads is None:
        raise InputError("there is nothing to draw: no track points, and no map")
    points = points.by_track()
    framed = points.position if roads is None or len(points) else roads.vertices
    framed = framed if area is None else area
    plane = Projection.around(framed, lonlat)
    figure, axes, pt_per_m = _canvas(plane.to_metres(framed))
    if background is not None:
        _draw_background(axes, background, plane, width_px)
    if roads is not None:
        lines = np.split(plane.to_metres(roads.vertices), roads.offsets[1:-1])
        widths = np.maximum((roads.lanes + 1) * _LANE_M * pt_per_m, 0.6)
        shade = _ROAD
        if background is not None:  # centre lines, which hide none of it
            widths, shade = np.full(len(roads), 0.4), f"{_FAINT}80"
        axes.add_collection(
            LineCollection(lines, colors=shade, linewidths=widths, capstyle="round"), autolim=False
        )
    if len(points):
        _draw_tracks(axes, points, plane.to_metres(points.position), colour, min(max(pt_per_m, 0.35), 1.1))
    if y_down:
        axes.invert_yaxis()
    _annotate(figure, axes, title, points)
    settings = matplotlib.rc_context({"agg.path.chunksize": 20_000})
    with settings, atomic_output(path) as stream, naming_failures(path):
        figure.savefig(stream, format=kind, dpi=width_px / _WIDTH_IN)


def _canvas(metres: Floats) -> tuple[Figure, Axes, float]:
    low, high = metres.min(axis=0), metres.max(axis=0)
    span = np.maximum(high - low, _MIN_SPAN_M) * 1.1
    span = np.maximum(span, (span[1] / 1.25, span[0] * 0.4))  # no thin strips
    map_in = _WIDTH_IN * span[1] / span[0]
    figure = Figure((_WIDTH_IN, map_in + _HEADER_IN), facecolor=_BACKGROUND)
    axes = figure.add_axes((0, 0, 1, map_in / (map_in + _HEADER_IN)))
    (left, bottom), (right, top) = (low + high - span) / 2, (low + high + span) / 2
    axes.set(xlim=(left, right), ylim=(bottom, top))
    axes.set_axis_off()
    return figure, axes, _WIDTH_IN * _POINTS_PER_INCH / span[0]


def _draw_background(axes: Axes, background: Background, plane: Projection, width_px: int) -> None:
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    corners = plane.from_metres(np.array([(left, top), (left, bottom), (right, bottom), (right, top)]))
    wide = min(width_px, _MAX_BACKGROUND_PX)
    picture = background.render(corners, plane.lonlat, (wide, round(wide * (top - bottom) / (right - left))))
    if picture.getbbox() is None:
        raise InputError(f"{background.name} shows nothing where the tracks are; is it of another place?")
    axes.imshow(
        np.asarray(picture), extent=(left, right, bottom, top), aspect="auto", alpha=_BACKGROUND_OPACITY
    )


def _draw_tracks(axes: Axes, points: Points, metres: Floats, colour: str, width_pt: float) -> None:
    """Lines, with a dot where each track was last seen."""
    starts = np.flatnonzero(np.diff(points.track_id)) + 1
    ends = np.append(starts, len(points)) - 1
    colours = _PALETTE[np.arange(len(ends)) % len(_PALETTE)].tolist()
    if colour == "track":
        lines = LineCollection(np.split(metres, starts), colors=colours, linewidths=width_pt, alpha=0.7)
        axes.add_collection(lines, autolim=False)
        axes.scatter(
            metres[ends, 0], metres[ends, 1], s=(3 * width_pt) ** 2, c=colours, linewidths=0, zorder=3
        )
    else:
        _draw_measure(axes, points, metres, colour, width_pt)


def _draw_measure(axes: Axes, points: Points, metres: Floats, measure: str, width_pt: float) -> None:
    """Each link in the shade of its value. Low values, the queues and the doubts, lie on top."""
    values = getattr(points, measure)
    if np.isnan(values).any():
        raise InputError(f"the tracks have no {measure} to colour by; colour them by track")
    label, name = _MEASURES[measure]
    highest = max(float(np.percentile(values, 99)), 1.0)
    scale = ScalarMappable(Normalize(0, highest), name)
    link = np.flatnonzero(np.diff(points.track_id) == 0) + 1
    shade = np.minimum(values[link] / highest * _SHADES, _SHADES - 1).astype(int)
    for level in np.unique(shade)[::-1]:
        rows = link[shade == level]
        # One broken line for each shade draws many times faster than a line for each link.
        broken = np.stack((metres[rows - 1], metres[rows], np.full((len(rows), 2), np.nan)), axis=1)
        axes.plot(
            *broken.reshape(-1, 2).T, color=scale.get_cmap()((level + 0.5) / _SHADES), linewidth=width_pt
        )
    header = _HEADER_IN / (axes.figure.bbox.height / axes.figure.dpi - _HEADER_IN)
    legend = axes.inset_axes((0.72, 1 + 0.42 * header, 0.25, 0.12 * header))
    axes.figure.colorbar(scale, cax=legend, orientation="horizontal")
    legend.set_title(label, color=_FAINT, fontsize=8, pad=3)
    legend.tick_params(colors=_FAINT, labelsize=7, length=2)


def _annotate(figure: Figure, axes: Axes, title: str, points: Points) -> None:
    height_in = figure.get_figheight()
    summary = f"{len(np.unique(points.track_id)):,} tracks, {len(points):,} points"
    summary += f", {len(np.unique(points.frame)):,} frames"
    figure.text(0.03, 1 - 0.36 / height_in, title, color=_TEXT, size=15, weight="bold", parse_math=False)
    figure.text(0.03, 1 - 0.60 / height_in, summary, color=_FAINT, size=9)
    span_m = float(np.ptp(axes.get_xlim()))
    decade = 10 ** math.floor(math.log10(span_m / 6))
    bar_m = max(step * decade for step in (1, 2, 5) if step * decade <= span_m / 6)
    label = f"{bar_m / 1000:g} km" if bar_m >= 1000 else f"{bar_m:g} m"
    axes.plot(
        (0.03, 0.03 + bar_m / span_m), (0.025, 0.025), color=_TEXT, linewidth=1.5, transform=axes.transAxes
    )
    axes.text(0.03, 0.035, label, color=_TEXT, size=8, transform=axes.transAxes)
