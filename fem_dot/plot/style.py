"""What the figures share: type, colours, markers, and how they are saved."""

from pathlib import Path
from typing import Any

from matplotlib import get_data_path, rc_context
from matplotlib.figure import Figure

from fem_dot.io.atomic import replacing

DOTS_PER_INCH = 150
INK = "#333333"
MEASURED, FITTED, FAINT = "#56b4e9", "#a83200", "#bbbbbb"
VEIL = "#808080", 0.55
"""The colour and the opacity of what covers the places that the data cannot see."""
DIVERGING = "RdBu_r"
SEQUENTIAL = "viridis"
SENSOR_STYLES = {
    "sources": ("o", "#e69f00"),
    "detectors": ("s", "#009e73"),
    "electrodes": ("o", "#e69f00"),
    "points": ("o", "#009e73"),
}
"""Marker and colour, in hues that the diverging map lacks and that colour-blind readers can tell apart."""


def house_style() -> Any:
    """A context, or decorator, in which text is large enough for a figure printed at page width."""
    return rc_context(
        {
            "font.size": 10,
            "axes.titlesize": 11,
            "axes.edgecolor": INK,
            "axes.linewidth": 0.6,
            "xtick.labelsize": 9,
            "ytick.labelsize": 9,
            "legend.frameon": False,
            # Names come from the user's files, where a dollar sign is not mathematics.
            "text.parse_math": False,
        }
    )


def font_file() -> str:
    """Matplotlib's font, for VTK, whose own has no Greek letters."""
    return str(Path(get_data_path()) / "fonts/ttf/DejaVuSans.ttf")


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=DOTS_PER_INCH, facecolor="white")
