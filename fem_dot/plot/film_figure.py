"""The figure and the animation of a series. They need no OpenGL."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image

from fem_dot.io.atomic import replacing
from fem_dot.io.film import Series
from fem_dot.io.summary import ANIMATION, COURSES, FIGURE
from fem_dot.io.table import read_table
from fem_dot.plot.film_view import Sheet, grid_of, sheets_of
from fem_dot.plot.style import DIVERGING, INK, house_style, save_figure

MOST_PICTURES = 48
PICTURE_MILLISECONDS = 120
BREATHS_SHOWN = 3
STILLS = 6
REGION_COLOURS = ("#000000", "#e69f00", "#009e73", "#cc79a7")
FIELD_LINES = ("-", "--", ":", "-.")


@house_style()
def draw_series(folder: Path) -> None:
    """Write the figure, and the animation if anything was detected."""
    series = Series(folder)
    grid, shown = grid_of(series), shown_frames(series)
    grid["film"] = np.column_stack([series.field(next(iter(series.units)), int(frame)) for frame in shown])
    sheets = sheets_of(series, grid)
    table = read_table(folder / COURSES, ("time",)) if series.summary["regions"] else None
    courses = {table.titles[name]: table.numbers(name) for name in table.columns} if table else {}
    save_figure(_figure(series, sheets, courses, shown), folder / FIGURE)
    if series.summary["detected"] and len(shown) > 1:
        _animate(folder / ANIMATION, series, sheets[0], courses, shown)


def shown_frames(series: Series) -> np.ndarray:
    """Return the frames of the animation: a few breaths, or else an even choice of all."""
    picture, count = series.summary["series"]["image"], len(series.time)
    first, last = 0, count - 1
    if picture.get("period"):
        middle, reach = series.time[count // 2], BREATHS_SHOWN * picture["period"] / 2
        first, last = np.minimum(np.searchsorted(series.time, [middle - reach, middle + reach]), last)
    return np.unique(np.linspace(first, last, MOST_PICTURES).round().astype(int))


def label_of(series: Series, name: str) -> str:
    """Return the label of a field's scale."""
    return (
        "ln(σ / σ₀)"
        if name == "sigma"
        else f"Δ{name}" + f" ({series.units[name]})" * bool(series.units[name])
    )


def moment_of(series: Series, frame: int) -> str:
    """Return a frame's time in words."""
    time = series.time[frame]
    return f"frame {time:.0f}" if series.summary["series"]["time_unit"] == "frame" else f"{time:.1f} s"


def _figure(series: Series, sheets: list[Sheet], courses: dict[str, np.ndarray], shown: np.ndarray) -> Figure:
    summary, flat = series.summary, len(sheets) == 1
    figure = Figure(figsize=(11, 5.6 if flat else 2.7 + 2.5 * len(series.units)), layout="constrained")
    rows = [] if flat else list(figure.subfigures(len(series.units) + 1, 1, squeeze=False).flat)
    if flat:
        top, bottom = figure.subfigures(2, 1, height_ratios=[2, 1], squeeze=False).flat
        *rows, last = top.subfigures(1, len(series.units) + 1, width_ratios=[1] * len(series.units) + [1.4])
        film, panels = sheets[0].fields["film"].reshape(-1, len(shown)), bottom.subplots(1, STILLS)
        stills = np.unique(np.linspace(0, len(shown) - 1, STILLS).round().astype(int))
        for axes in panels:
            axes.set_axis_off()
        for axes, number in zip(panels, stills, strict=False):
            sheets[0].draw(axes, film[:, number], _limit(film), sensors=False)
            axes.set_title(moment_of(series, shown[number]), size=9)
        _scale(panels, _limit(film), label_of(series, next(iter(series.units))))
    else:
        last = rows.pop()
    for row, name in zip(rows, series.units, strict=True):
        panels = row.subplots(1, len(sheets), squeeze=False)[0]
        limit = max(_limit(sheet.fields[f"image_{name}"]) for sheet in sheets)
        for axes, sheet in zip(panels, sheets, strict=True):
            sheet.draw(axes, sheet.fields[f"image_{name}"], limit)
        for number, region in enumerate(summary["regions"], 1):
            place = sheets[0].axes[:, : len(region["centre"])] @ region["centre"]
            panels[0].text(*place, str(number), color="white", weight="bold", ha="center", va="center")
        _scale(panels, limit, label_of(series, name))
    _draw_courses(last.subplots(), series, courses)
    figure.suptitle("ambiguous: " * summary["ambiguous"] + summary["verdict"] + _caption(series))
    return figure


def _caption(series: Series) -> str:
    picture, unit = series.summary["series"]["image"], series.summary["series"]["time_unit"]
    match picture["kind"]:
        case "response":
            return "; the mean from {:g} to {:g} {} after the onset".format(*picture["times"], unit)
        case "tidal":
            return f"; the tidal image, full less empty, over {picture['breaths']} breaths".replace(
                " 1 breaths", " one breath"
            )
        case "strongest frame":
            return (
                f"; strongest at {moment_of(series, int(np.searchsorted(series.time, picture['times'][0])))}"
            )
    return ""


def _draw_courses(axes: Axes, series: Series, courses: dict[str, np.ndarray]) -> None:
    if not courses:
        axes.set_axis_off()
        return
    for number, colour in zip(range(1, len(series.summary["regions"]) + 1), REGION_COLOURS, strict=False):
        for name, line in zip(series.units, FIELD_LINES, strict=False):
            label = f"region {number}" + f", {name}" * (len(series.units) > 1)
            axes.plot(
                series.time, courses[f"{name}_{number}"], line, color=colour, linewidth=1.1, label=label
            )
    facts, (first, *others) = series.summary["series"], series.units
    axes.axhline(0, color=INK, linewidth=0.4)
    axes.set_xlabel(
        "frame"
        if facts["time_unit"] == "frame"
        else "time" + " from the onset" * bool(facts["trials"]) + " (s)"
    )
    axes.set_ylabel(f"change ({series.units[first]})" if others else label_of(series, first))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize=8, columnspacing=1)


def _animate(
    path: Path, series: Series, sheet: Sheet, courses: dict[str, np.ndarray], shown: np.ndarray
) -> None:
    figure = Figure(figsize=(7.6, 3.2), dpi=90, layout="constrained")
    canvas, film = FigureCanvasAgg(figure), sheet.fields["film"]
    left, right = figure.subplots(1, 2, width_ratios=[1, 1.1])
    mesh, limit = sheet.draw(left, film[:, 0], _limit(film)), _limit(film)
    _scale(np.array([left]), limit, label_of(series, next(iter(series.units))))
    _draw_courses(right, series, courses)
    right.set_xlim(series.time[shown[[0, -1]]])
    cursor, title = right.axvline(series.time[shown[0]], color=INK, linewidth=0.8), left.set_title("0")
    moving = [mesh, *left.lines, title, *[cursor] * bool(courses)]
    canvas.draw()
    # What stays the same is drawn only once.
    figure.set_layout_engine("none")
    for artist in (*moving, cursor):
        artist.set_animated(True)
    title.set_text("")
    canvas.draw()
    still, pictures = canvas.copy_from_bbox(figure.bbox), []
    for values, frame in zip(film.T, shown, strict=True):
        canvas.restore_region(still)
        mesh.set_facecolor(sheet.colours(values, limit))  # type: ignore[arg-type]
        cursor.set_xdata([series.time[frame]] * 2)
        title.set_text(moment_of(series, frame))
        for artist in moving:
            figure.draw_artist(artist)
        pictures.append(Image.fromarray(np.array(canvas.buffer_rgba())[..., :3]))
    # One palette serves all pictures, so it must hold the whole scale and not only the colours of one.
    strongest = np.array(pictures[int(np.abs(film).max(axis=0).argmax())])
    ramp = colormaps[DIVERGING](np.linspace(0, 1, strongest.shape[1]), bytes=True)[:, :3]
    palette = Image.fromarray(np.vstack([strongest, np.broadcast_to(ramp, strongest.shape)])).quantize(255)
    first, *rest = (picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in pictures)
    with replacing(path) as temporary:
        first.save(temporary, save_all=True, append_images=rest, duration=PICTURE_MILLISECONDS, loop=0)


def _limit(values: np.ndarray) -> float:
    return float(np.abs(values).max()) or 1.0


def _scale(panels: np.ndarray, limit: float, label: str) -> None:
    colours = ScalarMappable(Normalize(-limit, limit), DIVERGING)
    panels[0].figure.colorbar(colours, ax=list(panels), label=label, shrink=0.8, aspect=15)
