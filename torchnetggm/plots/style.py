"""What all figures share: colours, the treatment of names, and the mark of a doubtful fit."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.transforms import offset_copy
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from torchnetggm.errors import InputError

# Okabe and Ito's colours, which stay distinct under each common form of colour blindness.
BLUE, VERMILLION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
GREY, INK = "#8C8C8C", "#222222"
# Paul Tol's muted colours, then black and grey. No set of this many is safe by colour alone, so
# groups differ in shape too, and the two lengths are coprime to give 77 combinations.
GROUP_COLOURS = (
    *("#332288", "#DDCC77", "#117733", "#88CCEE", "#882255", "#44AA99", "#CC6677", "#999933"),
    *("#AA4499", "#000000", "#BBBBBB"),
)
GROUP_MARKERS = ("o", "s", "^", "D", "v", "P", "X")

# Past this many marks a vector file grows large and slow, so they are stored as an image.
MAX_VECTOR_MARKS = 500
NAME_LENGTH = 28
LETTER_WIDTH = 0.62  # of a typical letter, in font sizes
LEGEND_FONT = 8
NOT_CONVERGED = "Did not converge"


def start(ax: Axes | None, *models: Any, size: tuple[float, float] = (6, 4)) -> Axes:
    """Return the axes to draw on, marked if any of the fitted `models` did not converge."""
    for model in models:
        check_is_fitted(model)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    if not all(model.converged_ for model in models):
        mark_not_converged(ax)
    return ax


def mark_not_converged(ax: Axes) -> None:
    """Use the right-hand title, which leaves the usual one to the caller."""
    ax.set_title(NOT_CONVERGED, loc="right", color=VERMILLION, fontsize=9, fontweight="bold")


def plain(name: object, length: int = NAME_LENGTH) -> str:
    """Return a name as text that matplotlib shows as typed, shortened in the middle if long."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(text) > length:
        text = f"{text[: length // 2]}…{text[1 - length // 2 :]}"
    return text.replace("$", r"\$")


def position_of(name: str, choices: Sequence[str], argument: str) -> int:
    """Return where a name is among the choices, or refuse it and list them."""
    if name not in choices:
        raise InputError(f"{argument} must be one of {list(choices)}; got {name!r}.")
    return choices.index(name)


def cloud(ax: Axes, x: Any, y: ArrayLike, colour: str, label: str | None = None) -> None:
    """Scatter points, smaller and fainter the more there are."""
    crowding = min(1.0, (200 / max(len(x), 1)) ** 0.3)
    ax.scatter(
        x,
        y,
        s=18 * crowding,
        color=colour,
        alpha=0.75 * crowding,
        linewidths=0,
        label=label,
        rasterized=len(x) > MAX_VECTOR_MARKS,
    )


def legend_below(ax: Axes, handles: Sequence[Any] | None = None, columns: int = 2) -> None:
    """Put the legend under the axes and their labels, where it can hide no data."""
    # In points: the tick labels, and each line of the axis label.
    drop = 22 + 12 * len(ax.get_xlabel().splitlines()) if ax.axison else 0
    handles = handles or ax.get_legend_handles_labels()[0]
    # Use fewer columns where the longest label would push the legend past the figure's sides.
    widest = LEGEND_FONT * (LETTER_WIDTH * max(len(str(each.get_label())) for each in handles) + 3)
    columns = min(columns, max(int(ax.figure.bbox.width * 72 / ax.figure.dpi / widest), 1))
    legend = ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=offset_copy(ax.transAxes, ax.get_figure(root=True), y=-drop, units="points"),
        ncols=columns,
        frameon=False,
        fontsize=LEGEND_FONT,
        columnspacing=1.2,
        handletextpad=0.5,
    )
    for handle in legend.legend_handles:
        if isinstance(handle, PathCollection):  # a cloud's own points may be too faint to see
            handle.set(sizes=[22], alpha=1)


def say(ax: Axes, text: str) -> None:
    """Write why there is nothing to see."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=INK)
