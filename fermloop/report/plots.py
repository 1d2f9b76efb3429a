"""The look of every figure, and the parts that figures are made of."""

from __future__ import annotations

import html
import math
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

Figure: TypeAlias = dict[str, Any]
Trace: TypeAlias = dict[str, Any]

PAPER, INK, MUTED, FAINT, GRID = "#ffffff", "#1b2430", "#586474", "#a3adba", "#e9ecf1"
ALARM, WARNING = "#c93a12", "#b07d00"
ALARM_WASH = "rgba(201,58,18,0.11)"
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#6b4c9a", "#8c6d31")
"""The first five are Okabe and Ito's, which colour-blind people can tell apart."""
DASHES = ("solid", "6px,3px", "2px,2px", "8px,3px,2px,3px")
ESTIMATED, DOTTED = COLOURS[2], "1.5px,2.5px"
"""An estimate's colour, and the dashes of the truth beside it."""
RAMP = ("#8fc3e4", "#5ba3d2", "#2f82bd", "#15609f", "#0b3f77", "#08244a")
"""From early to late."""
DARK = {
    PAPER: "#161c24",
    INK: "#e6ebf2",
    MUTED: "#9ba7b6",
    FAINT: "#5f6b7a",
    GRID: "#262e39",
    ALARM: "#ff7d57",
    WARNING: "#f0c04a",
    ALARM_WASH: "rgba(255,125,87,0.16)",
    COLOURS[0]: "#3d9be0",
    COLOURS[2]: "#1fbf92",
    COLOURS[4]: "#a5dcfa",
    COLOURS[5]: "#a88be0",
    COLOURS[6]: "#c2a061",
} | dict(zip(RAMP, ("#2a5c8f", "#3579b5", "#4d98d1", "#78b7e3", "#aad4f0", "#e0f0fb"), strict=True))
"""What a page draws in place of each colour when it is dark."""

FONT = "-apple-system, BlinkMacSystemFont, Segoe UI, Roboto, Liberation Sans, Arial, sans-serif"
NO_UNIT = "no unit"
HEADER, FOOTER, LEGEND_ROW = 30, 24, 19  # pixels


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def text(words: object) -> str:
    """Plotly reads tags and templates in its labels; a user's words must stay words."""
    return html.escape(str(words), quote=False).replace("%{", "&#37;{")


def label(name: str, unit: str) -> str:
    return text(f"{name} ({unit})" if unit else name)


def numbers(values: Iterable[Any], digits: int = 7) -> list[float | None]:
    """Short in JSON, with None for what is not finite."""
    plain = values.tolist() if hasattr(values, "tolist") else values
    exact = tuple([math.nan if v is None else v for v in plain])
    written = f"%.{digits}g " * len(exact) % exact  # all at once is faster
    return [v if math.isfinite(v) else None for v in map(float, written.split())]


def line(name: str, x: Iterable[Any], y: Iterable[Any], color: str, **style: Any) -> Trace:
    """`style` goes to plotly's `line`: dash, shape, width."""
    return {
        "type": "scatter",
        "mode": "lines",
        "name": text(name),
        "x": numbers(x, 10),
        "y": numbers(y),
        "line": {"color": color, "width": 1.75} | style,
    }


def marks(name: str, x: Iterable[Any], y: Iterable[Any], color: str, **style: Any) -> Trace:
    """`style` goes to plotly's `marker`: symbol, size."""
    return {
        "type": "scatter",
        "mode": "markers",
        "name": text(name),
        "x": numbers(x, 10),
        "y": numbers(y),
        "marker": {"color": color, "size": 8} | style,
    }


def _named_once(traces: Sequence[Trace], group: str) -> list[Trace]:
    """Traces of one name share an entry in the legend, and are hidden together."""
    named, found = {""}, []
    for trace in traces:
        name = trace.get("name", "")
        listed = trace.get("showlegend", True) and name not in named
        named |= {name} if listed else set()
        key = {"legendgroup": f"g{zlib.crc32((group + name).encode())}"}
        found.append(key | trace | {"showlegend": listed})
    return found


def axis(title: str = "", **more: Any) -> dict[str, Any]:
    return {
        "title": {"text": title, "font": {"size": 11.5, "color": MUTED}, "standoff": 8},
        "tickfont": {"size": 11, "color": MUTED},
        "gridcolor": GRID,
        "linecolor": FAINT,
        "zeroline": False,
        "automargin": True,
        "ticks": "",
        "exponentformat": "e",
        "hoverformat": ".6~g",
    } | more


def colour_bar(title: str) -> dict[str, Any]:
    return {
        "title": {"text": title, "side": "right", "font": {"size": 11, "color": MUTED}},
        "tickfont": {"size": 11, "color": MUTED},
        "thickness": 10,
        "outlinewidth": 0,
        "ypad": 0,
    }


def _layout(height: int) -> dict[str, Any]:
    return {
        "height": height,
        "paper_bgcolor": PAPER,
        "plot_bgcolor": PAPER,
        "colorway": list(COLOURS),
        "font": {"family": FONT, "size": 12, "color": INK},
        "hoverlabel": {
            "bgcolor": PAPER,
            "bordercolor": FAINT,
            "font": {"color": INK, "size": 12},
            "namelength": -1,
        },
        "modebar": {"bgcolor": PAPER, "color": FAINT, "activecolor": INK},
    }


def chart(traces: Sequence[Trace], x: str, y: str, height: int = 340) -> Figure:
    """One pair of axes, titled `x` and `y`."""
    layout = _layout(height) | {
        "margin": {"l": 56, "r": 16, "t": 30, "b": 44},
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
        "xaxis": axis(x),
        "yaxis": axis(y),
    }
    return {"data": list(traces), "layout": layout}


def in_style(figure: Figure) -> Figure:
    """Any figure in the pages' look. What it sets for itself stands."""
    layout = figure.get("layout", {})
    template = {"layout": _layout(380) | {"xaxis": axis(), "yaxis": axis()}}
    margin = {"l": 56, "r": 16, "t": 30, "b": 44}
    return figure | {"layout": {"height": 380, "margin": margin} | layout | {"template": template}}


@dataclass
class PlotPanel:
    """A row of a stack. `title` and `note` are plain words; `unit` labels its vertical axis."""

    title: str
    note: str
    unit: str
    traces: list[Trace] = field(default_factory=list)
    height: int = 120
    axis: dict[str, Any] = field(default_factory=dict)
    shapes: list[dict[str, Any]] = field(default_factory=list)
    """Placed by x alone: they fill the panel's height."""


def stack(panels: Sequence[PlotPanel], x: str, unit: str, span: Sequence[float] = ()) -> Figure:
    """Panels above one another, on one horizontal axis, each with its own legend."""
    panels = [replace(p, traces=_named_once(p.traces, f"{p.title}/{p.unit}/")) for p in panels]
    entries = (sum(trace["showlegend"] for trace in panel.traces) for panel in panels)
    heights = [max(p.height, LEGEND_ROW * n) for p, n in zip(panels, entries, strict=True)]
    # A time's unit fits beside each tick; any other axis needs its title under each panel.
    footer = FOOTER if x == "time" else FOOTER + 16
    total = max(sum(heights) + (HEADER + footer) * len(panels) - footer, 1)
    layout: dict[str, Any] = _layout(total + 52) | {
        "margin": _margins(panels),
        "hovermode": "x unified",
        "barmode": "overlay",
        "showlegend": True,
        "annotations": [],
        "shapes": [],
        "meta": {"stack": True},
    }
    data: list[Trace] = []
    top, seen = total - HEADER, Counter[str]()
    for row, (panel, height) in enumerate(zip(panels, heights, strict=True), 1):
        n = "" if row == 1 else row
        low, high = (top - height) / total, top / total
        top -= height + HEADER + footer
        upright = axis(text(panel.unit), domain=[low, high], anchor=f"x{n}", nticks=5)
        layout[f"yaxis{n}"] = upright | panel.axis
        layout[f"xaxis{n}"] = axis(
            label(x, unit) if row == len(panels) or x != "time" else "",
            anchor=f"y{n}",
            ticksuffix=text(f" {unit}".rstrip()) if x == "time" else "",
            exponentformat="none" if x == "time" else "e",
            hoverformat=".9~g",
            showline=True,
            spikecolor=FAINT,
            spikethickness=1,
            **({"matches": "x"} if n else {}),
            **({"range": list(span)} if span else {}),
        )
        layout[f"legend{n}"] = {
            "x": 1.01,
            "y": high,
            "yanchor": "top",
            "font": {"size": 11},
            "bgcolor": "rgba(0,0,0,0)",
            "tracegroupgap": 0,
        }
        layout["annotations"].append(_heading(panel, high))
        place = {"xref": f"x{n}", "yref": f"y{n} domain", "y0": 0, "y1": 1, "layer": "below"}
        layout["shapes"] += [shape | place for shape in panel.shapes]
        for trace in panel.traces:
            # A live figure gains traces; what the user has hidden is remembered by uid.
            key = f"{panel.title}/{trace.get('name')}"
            seen[key] += 1
            uid = f"t{zlib.crc32(key.encode())}n{seen[key]}"
            data.append(trace | {"xaxis": f"x{n}", "yaxis": f"y{n}", "legend": f"legend{n}"})
            data[-1]["uid"] = uid
            if "colorbar" in trace:
                bar = {"x": 1.01, "y": low, "yanchor": "bottom", "len": high - low}
                data[-1]["colorbar"] = trace["colorbar"] | bar
    return {"data": data, "layout": layout}


def _margins(panels: Sequence[PlotPanel]) -> dict[str, Any]:
    """Computed here, as plotly would draw the whole figure several times over to find them."""

    def width(labels: Iterable[str]) -> int:
        return min(round(6.4 * max((len(html.unescape(each)) for each in labels), default=0)), 260)

    lanes = width(lane for panel in panels for lane in panel.axis.get("ticktext", ()))
    keys = width(t["name"] for panel in panels for t in panel.traces if t["showlegend"])
    return {"l": max(lanes + 8, 78), "r": max(keys + 56, 110), "t": 4, "b": 48, "autoexpand": False}


def _heading(panel: PlotPanel, y: float) -> dict[str, Any]:
    note = f'  <span style="color:{MUTED};font-size:12px">{text(panel.note)}</span>'
    return {
        "text": f"<b>{text(panel.title)}</b>{note if panel.note else ''}",
        "font": {"size": 13},
        "showarrow": False,
        "xref": "paper",
        "yref": "paper",
        "x": 0,
        "y": y,
        "xanchor": "left",
        "yanchor": "bottom",
        "yshift": 3,
    }
