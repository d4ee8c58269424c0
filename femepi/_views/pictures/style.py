"""The look of every figure, and writing one to a file."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from femepi._base.arrays import Floats
from femepi._files.writing import replacing

INK, FAINT = "#222222", "#666666"
# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072b2", "#e69f00", "#d55e00", "#cc79a7", "#009e73", "#56b4e9", "#000000", "#999999")
Option = Any  # Matplotlib does not type its keyword arguments
Style = dict[str, Option]
CASES: dict[str, Style] = {
    "baseline": {"color": "#d55e00", "linestyle": "--"},
    "controlled": {"color": "#0072b2", "linestyle": "-"},
}
PEOPLE, ACTION = "magma_r", "YlGnBu"  # colour maps whose lightness falls steadily

_SETTINGS: Option = {
    "text.parse_math": False,
    "text.usetex": False,
    "text.color": INK,
    "font.size": 9,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.facecolor": "white",
    "axes.facecolor": "white",
    "axes.grid": False,
    "axes.edgecolor": FAINT,
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # a fixed place saves measuring every tick
    "xtick.color": FAINT,
    "ytick.color": FAINT,
    "legend.frameon": False,
    "lines.linewidth": 1.7,
    "savefig.bbox": None,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "femepi",
}


@contextmanager
def styled() -> Iterator[None]:
    """Build figures inside this. A user's text is then never read as mathematics."""
    with rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        yield


def save_figure(
    figure: Figure, path: str | os.PathLike[str], *, dpi: float | None = None, crop: bool = False
) -> None:
    """Write the format that the suffix names. A failure leaves the earlier file."""
    kind = Path(path).suffix[1:].lower()
    undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
    with styled(), replacing(path) as draft:
        box = "tight" if crop else None
        figure.savefig(draft, format=kind, dpi=dpi or "figure", metadata=undated, bbox_inches=box)


def compact(value: float, beside: float = 0) -> str:
    """0.25, 1,500, 20k or 3.5M, in the unit of a larger number `beside` it."""
    for unit, suffix, least in ((1e9, "bn", 1e9), (1e6, "M", 1e6), (1e3, "k", 1e4)):
        if value and least <= max(abs(value), beside) < 1e13:
            return f"{value / unit:,.7g}{suffix}".replace("-", "−")
    return f"{value + 0:,.7g}".replace("-", "−")


def number_ticks(axis: Axis, most: int = 5) -> None:
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(
        FuncFormatter(lambda value, _: compact(value, max(map(abs, axis.get_view_interval()))))
    )


def clipped(text: str, most: int) -> str:
    """A user's text on one line of at most this many characters."""
    text = re.sub(r"[\s\x00-\x1f\ufffe\uffff]+", " ", text)
    tail = most // 4  # long names often differ only at their ends
    return text if len(text) <= most else f"{text[: most - tail - 1]}…{text[len(text) - tail :]}"


def broken_line(segments: Floats) -> Floats:
    """The x and y of one line with gaps, which draws much faster than a collection."""
    return np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T
