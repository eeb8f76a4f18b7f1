"""Figures for pages, each with links that save it as SVG and its numbers as CSV."""

import base64
import io
import math
import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pgs_jax.io.exports.tables import csv_line

if TYPE_CHECKING:  # matplotlib takes longer to load than a small specimen does to fit
    from matplotlib.figure import Figure

COLOURS = ("#2166ac", "#e08214", "#1b9e77", "#b2182b", "#9e4fb5", "#8c6d31", "#17becf", "#555555")
_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM, _LINE = 380, 58, 368, 30, 236, 17
_MOST_DOTS, _LETTERS = 300, 48


class Series(NamedTuple):
    name: str
    x: np.ndarray
    y: np.ndarray
    colour: str
    dots: bool = False
    band: np.ndarray | None = None
    """(T, 2) its low and high edge."""
    faint: bool = False
    """It is then left out of the legend."""


def chart(title: str, labels: tuple[str, str], series: Sequence[Series], *, from_zero: bool = True) -> str:
    """Lines, dots and bands on two axes with these labels. NaN leaves a gap."""
    across = _Axis([each.x for each in series], _LEFT, _RIGHT)
    up = _Axis([np.zeros(int(from_zero)), *_in_sight(series)], _BOTTOM, _TOP)
    middle = (_LEFT + _RIGHT) / 2
    shapes = [_text(middle, 17, title, 'text-anchor="middle" font-weight="600" font-size="14"')]
    for tick in up.ticks:
        shapes.append(
            f'<path d="M{_LEFT} {up(tick):.1f}H{_RIGHT}" stroke="{"#e8ebee" if tick else "#7c8592"}"/>'
        )
        shapes.append(_text(_LEFT - 6, up(tick) + 4, f"{tick:.6g}", 'text-anchor="end"'))
    shapes += [
        _text(across(tick), _BOTTOM + 16, f"{tick:.6g}", 'text-anchor="middle"') for tick in across.ticks
    ]
    shapes.append(_text(middle, _BOTTOM + 33, labels[0], 'text-anchor="middle"'))
    shapes.append(_text(-(_TOP + _BOTTOM) / 2, 13, labels[1], 'text-anchor="middle" transform="rotate(-90)"'))
    shapes += [_drawn(each, across, up) for each in series]
    legend, height = _legend([each for each in series if not each.faint])
    svg = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height}" role="img" font-size="12" '
        f'font-family="sans-serif" fill="#1c2430" aria-label="{escape(_legal(title))}">'
        f"{''.join(shapes)}{legend}</svg>"
    )
    rows: list[Sequence[Any]] = [["series", *labels, "low", "high"]]
    for each in series:
        band = np.full((len(each.x), 2), np.nan) if each.band is None else each.band
        rows += [[each.name, *values] for values in _rounded(np.column_stack([each.x, each.y, band]))]
    return f"<figure>{svg}{_links(title, svg, rows)}</figure>"


def picture(figure: "Figure", description: str, numbers: Iterable[Sequence[Any]] | None = None) -> str:
    """A matplotlib figure. Without rows of `numbers`, those of its lines are saved."""
    figure.savefig(image := io.BytesIO(), format="png", dpi=110)
    figure.savefig(drawing := io.StringIO(), format="svg", dpi=110, metadata={"Date": None})
    if numbers is None:
        lines = [
            [axes.get_ylabel() or axes.get_title(), str(line.get_label()).lstrip("_"), *values]
            for axes in figure.axes
            for line in axes.lines
            for values in _rounded(np.asarray(line.get_xydata()))
        ]
        numbers = [["panel", "series", "x", "y"], *lines] if lines else []
    shown = f'<img alt="{escape(description)}" src="{_address("image/png", image.getvalue())}">'
    return f"<figure>{shown}{_links(description, drawing.getvalue(), list(numbers))}</figure>"


class _Axis:
    """From values to places between two ends, with round ticks."""

    def __init__(self, arrays: Sequence[np.ndarray], start: float, end: float) -> None:
        values = np.concatenate([np.ravel(each) for each in arrays])
        values = values[np.isfinite(values)]
        low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
        margin = max(0.03 * (high - low), 1e-5 * abs(high)) or 0.5
        self.values, self.places = (low - margin, high + margin), (start, end)
        rough = (high - low + 2 * margin) / 6
        decade = 10.0 ** math.floor(math.log10(rough))
        step = decade * next(factor for factor in (1, 2, 5, 10, 20) if factor * decade >= rough)
        self.ticks = step * np.arange(math.ceil(self.values[0] / step), math.floor(self.values[1] / step) + 1)

    def __call__(self, values: Any) -> Any:
        return np.interp(values, self.values, self.places)


def _in_sight(series: Sequence[Series]) -> list[np.ndarray]:
    """The heights that the axis spans. A line or a band that runs far past the dots is cut off."""
    anchors = [each for each in series if each.dots] or series
    reach = 2 * max(np.abs(np.nan_to_num(each.y)).max(initial=0) for each in anchors)
    heights = [values for each in series for values in (each.y, each.band) if values is not None]
    return [np.clip(values, -reach, reach) for values in heights]


def _drawn(series: Series, across: _Axis, up: _Axis) -> str:
    known, x = np.isfinite(series.x + series.y), across(series.x)
    places = [f"{a:.1f} {b:.1f}" for a, b in zip(x.tolist(), up(series.y).tolist(), strict=True)]
    if series.dots:
        shown = np.flatnonzero(known)[:: 1 + len(x) // _MOST_DOTS]
        path = "".join(f"M{places[row]}h0" for row in shown)
        style = 'stroke-width="4.5" stroke-linecap="round" opacity="0.55"'
        return f'<path d="{path}" stroke="{series.colour}" {style}/>'
    joined = known & np.r_[False, known[:-1]]
    path = "".join("ML"[int(joined[row])] + places[row] for row in np.flatnonzero(known))
    style = 'stroke-width="0.8" opacity="0.45"' if series.faint else 'stroke-width="1.6"'
    line = f'<path d="{path}" fill="none" stroke="{series.colour}" {style} stroke-linejoin="round"/>'
    if series.band is None:
        return line
    # One patch a step, all wound the same way, so that a loop's two branches do not cancel.
    low, high = up(series.band).T
    rows = np.flatnonzero(joined & np.isfinite(low + high + np.roll(low + high, 1)))
    pairs = (sorted((row - 1, row), key=x.__getitem__) for row in rows)
    patches = "".join(
        f"M{x[a]:.1f} {low[a]:.1f}V{high[a]:.1f}L{x[b]:.1f} {high[b]:.1f}V{low[b]:.1f}Z" for a, b in pairs
    )
    return f'<path class="band" d="{patches}" fill="{series.colour}" opacity="0.18"/>{line}'


def _legend(series: Sequence[Series]) -> tuple[str, int]:
    """And the height of the whole chart."""
    shapes, left, line = [], 20, _BOTTOM + 52
    for each in series:
        width = 32 + 7 * min(len(each.name), _LETTERS)
        if left > 20 and left + width > _WIDTH:
            left, line = 20, line + _LINE
        mark = (
            f'M{left + 8} {line - 4}h0" stroke-width="5'
            if each.dots
            else f'M{left} {line - 4}h16" stroke-width="2'
        )
        shapes += [
            f'<path d="{mark}" stroke="{each.colour}" stroke-linecap="round"/>',
            _text(left + 21, line, each.name),
        ]
        left += max(width, 165)
    return "".join(shapes), line + 8


def _text(x: float, y: float, text: str, attributes: str = "") -> str:
    short = text if len(text) <= _LETTERS else text[: _LETTERS - 1] + "…"
    return f'<text x="{x:.1f}" y="{y:.1f}" {attributes}>{escape(_legal(short))}</text>'


def _legal(text: str) -> str:
    """XML has no way to write most control characters."""
    return re.sub("[\x00-\x1f\ud800-\udfff]", " ", text)


def _rounded(values: np.ndarray) -> list[list[float]]:
    return [[float(f"{value:.7g}") for value in row] for row in values.tolist()]


def _links(title: str, svg: str, rows: Sequence[Sequence[Any]]) -> str:
    name = re.sub(r"[^A-Za-z0-9]+", "_", title).strip("_")[:60] or "figure"
    files = {"svg": ("image/svg+xml", svg.encode(errors="replace"))}
    if rows:
        files["csv"] = ("text/csv", "".join(map(csv_line, rows)).encode("utf-8-sig", errors="replace"))
    links = (
        f'<a download="{name}.{kind}" href="{_address(*file)}">{kind.upper()}</a>'
        for kind, file in files.items()
    )
    return f'<p class="save">Save as {" ".join(links)}</p>'


def _address(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
