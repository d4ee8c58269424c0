"""Placing axes by measure, in inches from the top left: automatic layout is slow."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure


class Sheet:
    def __init__(self, width: float, height: float, *, dpi: float = 100) -> None:
        self.width, self.height = width, height
        self.figure = Figure(figsize=(width, height), dpi=dpi)

    def axes(self, left: float, top: float, width: float, height: float) -> Axes:
        bottom = self.height - top - height
        box = (left / self.width, bottom / self.height, width / self.width, height / self.height)
        return self.figure.add_axes(box)

    def text(self, left: float, top: float, text: str, **style: Any) -> Any:
        return self.figure.text(left / self.width, 1 - top / self.height, text, va="top", **style)
