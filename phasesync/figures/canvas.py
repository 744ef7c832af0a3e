"""What all figures share: their frame, their text and how they are saved."""

import math
import warnings
from pathlib import Path

from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from controller.errors import without_controls
from controller.storage.atomic import atomic_path
from phasesync.figures.formats import check_picture

PANEL_INCHES = (4.2, 3.0)
DOTS_AN_INCH = 130


def plain(text: str) -> str:
    """A user's text, made so that matplotlib shows it as it is and not as mathematics."""
    return without_controls(text).replace("$", r"\$")


def new_figure(
    title: str, panels: int, columns: int = 2, inches: tuple[float, float] = PANEL_INCHES
) -> tuple[Figure, list[Axes]]:
    """A figure with `panels` axes, in rows of `columns`, each of the given width and height.

    It belongs to pyplot, so a notebook and `pyplot.show()` show it, until `save_figure` closes it.
    """
    columns = min(columns, panels)
    rows = math.ceil(panels / columns)
    size = (max(inches[0] * columns, 1.5 * PANEL_INCHES[0]), inches[1] * rows + 0.5)
    figure = pyplot.figure(figsize=size, dpi=DOTS_AN_INCH, layout="constrained")
    figure.suptitle("\n".join(map(plain, title.splitlines())))
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(panels)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def phase_axis(axes: Axes, label: str = "phase (rad)") -> None:
    axes.set(xlim=(0, math.tau), xlabel=label)
    axes.set_xticks([k * math.pi / 2 for k in range(5)], ["0", "π/2", "π", "3π/2", "2π"])


def save_figure(figure: Figure, path: Path) -> None:
    """Save atomically, in the format that the suffix names, and close the figure."""
    pyplot.close(figure)
    check_picture(path)
    with atomic_path(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a box in a label says as much
        figure.savefig(draft, format=path.suffix[1:].lower())
