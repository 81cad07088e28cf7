"""`fit.png`: measured against fitted data, a row for each measured quantity, below any curves."""

import csv
import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_dot.errors import InputError
from fem_dot.io.results.summary import FIT, FIT_CURVES, FIT_FIGURE
from fem_dot.plot.curves import draw_curves, read_curves
from fem_dot.plot.style import FAINT, FITTED, INK, MEASURED, house_style, save_figure
from fem_dot.plot.view import verdict

COLUMNS = ("measured", "fitted", "background", "std", "used")
WAVELENGTH = re.compile(r" at \S+ nm$")
"""Taken off a quantity's name, so that all wavelengths share a row."""
TOTALS = "ln photons"
"""The quantities that get no row where each channel's own gain has made the background match them."""
ROW_INCHES, CURVES_INCHES = 3.0, 4.0


def draw_fit(folder: Path, summary: dict[str, Any]) -> None:
    quantities = _read(folder / FIT)
    if TOTALS in quantities and not (np.abs(quantities[TOTALS][0] - quantities[TOTALS][2]) > 1e-9).any():
        del quantities[TOTALS]
    if not quantities:
        return
    with house_style():
        heights = CURVES_INCHES * (FIT_CURVES in summary.get("files", ())), ROW_INCHES * len(quantities)
        figure = Figure(figsize=(11.5, 0.5 + sum(heights)), layout="constrained")
        below: Any = figure
        if heights[0]:
            rows = figure.add_gridspec(2, height_ratios=heights)
            above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
            draw_curves(above, read_curves(folder / FIT_CURVES))
        grid = below.subplots(len(quantities), 3, squeeze=False, width_ratios=(1, 2.2, 1))
        for (left, middle, right), (label, columns) in zip(grid, quantities.items(), strict=True):
            measured, fitted, background, std, used = columns
            good = (used > 0) & np.isfinite(measured - fitted)
            size = float(np.clip(60 / np.sqrt(len(used)), 1, 4))
            left.plot(measured[good], fitted[good], ".", color=MEASURED, markersize=size + 1)
            left.axline((float(np.mean(left.get_xlim())),) * 2, slope=1, color=INK, linewidth=0.6)  # type: ignore[arg-type]
            left.set(xlabel=f"measured {label}", ylabel=f"fitted {label}")
            _plot_change(middle, measured - background, fitted - background, good, size)
            middle.set(xlabel="datum", ylabel=f"{label} − background")
            noisy = good & (std > 0)
            _plot_residuals(right, (measured - fitted)[noisy] / std[noisy])
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
        figure.suptitle(verdict(summary), fontsize=11)
        save_figure(figure, folder / FIT_FIGURE)


def _plot_change(axes: Axes, measured: np.ndarray, fitted: np.ndarray, good: np.ndarray, size: float) -> None:
    """Plot the inclusions' effect on the data, which is usually too small to see in the data themselves."""
    number = np.arange(1, len(good) + 1)
    axes.axhline(0, color=FAINT, linewidth=0.6)
    axes.plot(number[good], measured[good], ".", color=MEASURED, markersize=2 * size, label="measured")
    axes.plot(number[good], fitted[good], ".", color=FITTED, markersize=0.7 * size, label="fitted")
    if not good.all():
        # Their values may be far out, so only their places are marked.
        along, label = axes.get_xaxis_transform(), f"left out ({np.sum(~good)})"
        axes.plot(
            number[~good], np.full(np.sum(~good), 0.02), "|", color=INK, ms=5, transform=along, label=label
        )
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 0.98), ncols=3, markerscale=2, borderaxespad=0)


def _plot_residuals(axes: Axes, residuals: np.ndarray) -> None:
    reach = max(4.0, float(np.abs(residuals).max(initial=0)))
    if residuals.size:
        bins = int(np.clip(2 * np.sqrt(residuals.size), 10, 60))
        axes.hist(
            residuals, bins, range=(-reach, reach), density=True, color=MEASURED, alpha=0.7, label="residuals"
        )
    x = np.linspace(-4, 4, 200)
    axes.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color=INK, linewidth=1, label="noise")
    axes.set(xlabel="(measured − fitted) / std", ylabel="density")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 0.98), ncols=2, borderaxespad=0, handlelength=1)


def _read(path: Path) -> dict[str, np.ndarray]:
    """Quantity -> its `COLUMNS` as rows."""
    grouped: dict[str, list[list[float]]] = {}
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            for row in csv.DictReader(file):
                grouped.setdefault(WAVELENGTH.sub("", row["quantity"]), []).append(
                    [float(row[name] or "nan") for name in COLUMNS]
                )
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (KeyError, TypeError, ValueError, csv.Error) as error:
        raise InputError(f"{path}: not the table that fem_dot wrote: {error}") from None
    return {quantity: np.array(rows).T for quantity, rows in grouped.items()}
