"""The top of `fit.png` for photon-count curves: a few channels' counts, their fit and their response."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from fem_dot.errors import InputError
from fem_dot.plot.style import FAINT, FITTED, INK, MEASURED

type Channel = dict[str, np.ndarray]

KEYS = ("source", "detector", "wavelength_nm")
DECADES = 5
"""A counter's range is seldom wider than this."""


def read_curves(path: Path) -> list[Channel]:
    """Return the columns of `fit_curves.csv` for each channel."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = csv.reader(file)
            names = next(rows, [])
            values = np.array([[float(cell or "nan") for cell in row] for row in rows if row])
        if absent := {*KEYS[:2], "time_ps", "measured", "fitted"} - {*names}:
            raise ValueError(f"it has no column {min(absent)}")
        columns = dict(zip(names, values.T, strict=True))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}: not the table that fem_dot wrote: {error}") from None
    keys = np.column_stack([columns[key] for key in KEYS if key in columns])
    starts = 1 + np.flatnonzero(np.diff(keys, axis=0).any(axis=1))
    return [dict(zip(names, part.T, strict=True)) for part in np.split(values, starts)]


def chosen(channels: list[Channel]) -> dict[str, Channel]:
    """Return the earliest, the median and the latest curve, and that of the others which is fitted worst."""
    order = np.argsort([np.average(c["time_ps"], weights=c["fitted"] ** 2 + 1e-300) for c in channels])
    words = {int(order[len(order) // 2]): "median", int(order[0]): "earliest", int(order[-1]): "latest"}
    words = {row: words[row] for row in order.tolist() if row in words}
    misfits = [np.abs(c["measured"] - c["fitted"]).sum() / np.abs(c["measured"]).sum() for c in channels]
    if others := [row for row in range(len(channels)) if row not in words]:
        words[max(others, key=misfits.__getitem__)] = "worst other"
    return {word: channels[row] for row, word in words.items()}


def draw_curves(figure: SubFigure, channels: list[Channel]) -> None:
    """Draw some of the curves on a logarithmic scale, above the share by which each bin is missed."""
    shown = chosen(channels)
    grid: Any = figure.subplots(2, len(shown), squeeze=False, sharex=True, height_ratios=(3, 1))
    for (upper, lower), (word, channel) in zip(grid.T, shown.items(), strict=True):
        _plot_counts(upper, channel)
        colour = f", {channel['wavelength_nm'][0]:g} nm" if "wavelength_nm" in channel else ""
        name = f"S{channel['source'][0]:.0f}-D{channel['detector'][0]:.0f}{colour}"
        upper.set_title(f"{word}: {name}", fontsize=9)
        miss = 100 * (channel["measured"] - channel["fitted"]) / channel["measured"].max()
        lower.axhline(0, color=FAINT, linewidth=0.6)
        lower.plot(channel["time_ps"] / 1e3, miss, color=MEASURED, linewidth=0.8)
        lower.set(xlabel="time (ns)")
    grid[0, 0].set(ylabel="counts")
    grid[1, 0].set(ylabel="misfit\n(% of peak)")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, markerscale=3)


def _plot_counts(axes: Axes, channel: Channel) -> None:
    time, measured = channel["time_ps"] / 1e3, channel["measured"]
    peak = measured.max()
    axes.plot(time, measured, ".", color=MEASURED, markersize=4, label="measured")
    axes.plot(time, channel["fitted"], color=FITTED, linewidth=1, label="fitted")
    if (response := channel.get("response", 0 * time)).max() > 0:
        scaled = response * peak / response.max()
        axes.plot(time, scaled, "--", color=INK, linewidth=0.7, label="instrument's response, scaled")
    axes.set_yscale("log", nonpositive="mask")
    # The house style does not parse mathematics, in which the usual labels of this scale are written.
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    axes.set_ylim(max(measured[measured > 0].min() / 2, peak / 10**DECADES), 2 * peak)
