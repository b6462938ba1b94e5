"""What all plots share. Colours are Okabe and Ito's, and are always backed by a marker or a line style."""

import functools
import io
import textwrap
from collections.abc import Callable
from typing import Any, ParamSpec

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FormatStrFormatter, NullFormatter

from bayes_misalign.core.options import checked_keywords

P = ParamSpec("P")
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#555555"
COLOURS = [BLUE, RED, GREEN, PURPLE, ORANGE, SKY]
LINES = ["-", "--", "-.", ":"]
MARKERS = ["o", "s", "^", "D", "v", "P"]
KINDS = {"frequentist": (BLUE, "o"), "quasi-posterior": (RED, "s"), "posterior": (GREEN, "D")}
_LETTERS_PER_INCH = 12
_SHORTEST_LINE = 26
_SETTINGS: Any = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "legend.frameon": False,
    "legend.fontsize": 9,
    # Labels come from users' data, where a dollar sign is a dollar sign.
    "text.parse_math": False,
}


class Plot(Figure):
    """A figure outside pyplot's registry, which a notebook shows once."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=90)
        return buffer.getvalue()


def line_style(index: int) -> dict[str, Any]:
    """The colour and dashes of the n-th line."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": LINES[index % len(LINES)]}


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **options: Any
) -> tuple[Figure, Any]:
    """A figure and a flat array of its axes."""
    figure = Plot(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def log_axis(axis: Any) -> None:
    """Label a logarithmic axis with plain numbers."""
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_formatter(NullFormatter())


def _wrap_labels(figure: Figure) -> Figure:
    """Break axis labels that are longer than their axes, since terms' names can be of any length."""
    width, height = figure.get_size_inches()
    for axis in figure.axes:
        box = axis.get_position(original=True)
        for label, inches in ((axis.xaxis.label, box.width * width), (axis.yaxis.label, box.height * height)):
            room = max(int(_LETTERS_PER_INCH * inches), _SHORTEST_LINE)
            lines = label.get_text().splitlines()
            label.set_text("\n".join(textwrap.fill(line, room, break_long_words=False) for line in lines))
    return figure


def styled(function: Callable[P, Figure]) -> Callable[P, Figure]:
    """Draw under our settings without changing the user's."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Figure:
        # rc_context would also undo what a notebook's backend sets when it starts, and hide later figures.
        before = {key: mpl.rcParams[key] for key in _SETTINGS}
        mpl.rcParams.update(_SETTINGS)
        try:
            return _wrap_labels(function(*args, **kwargs))
        finally:
            mpl.rcParams.update(before)

    return checked_keywords(wrapper)
