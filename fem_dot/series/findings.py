"""The verdict on a recording, the one image that sums it up, and that image's strongest regions."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sparse

from fem_dot.algebra.dense import principal_axes
from fem_dot.geometry.graph import BALL, Graph
from fem_dot.inversion.evidence import SIGNIFICANT
from fem_dot.inversion.likelihood.budget import BESIDE_SIGNAL
from fem_dot.runtime.parallel import largest, total
from fem_dot.series.imager import Imager
from fem_dot.series.response import ENOUGH_TRIALS, FEWEST_TRIALS, ResponseTest, Scorer

SAMPLED_NODES = (300, 1500)
"""Time courses at between so many nodes, one for every two channels, stand for the whole image."""
MOST_REGIONS = 4
WEAKEST, WEAKER_LUNG, OPPOSITE = 0.5, 0.35, 0.7
"""A linear image rings, so a region's peak must have the first share of the image's. The second holds for the
lungs, whose prior is too smooth to ring twice, and the third for a peak of the opposite sign."""
COLOURLESS = 0.25
"""A change that is alike at all wavelengths gives HbR about half of HbO's. Activity gives the other sign."""
REGION_SIGNIFICANCE = 0.05


@dataclass(frozen=True)
class Findings:
    """`image` has a row for each field and a column for each owned node."""

    detected: bool
    verdict: str
    image: np.ndarray
    picture: dict[str, Any]
    """This says what the image is: a `response`, a `tidal` change or the `strongest frame`."""
    ambiguous: bool = False
    p_value: float | None = None
    regions: list[dict[str, Any]] = field(default_factory=list)
    courses: dict[str, np.ndarray] = field(default_factory=dict)
    """These are the means of each field over each region, frame by frame."""
    notes: list[str] = field(default_factory=list)


def assess(imager: Imager) -> Findings:
    """Decide whether the frames show anything, and say what. Collective."""
    frames, study, graph, notes = imager.frames, imager.study, imager.graph, []
    sampled = imager.functionals(_sampled_nodes(imager))
    test, doubtful = None, imager.fit.margin < BESIDE_SIGNAL
    if frames.trials is not None and len(frames.trials.starts) >= FEWEST_TRIALS:
        courses = frames.trials.values @ sampled.reshape(-1, sampled.shape[2]).T
        test = Scorer(courses, len(frames.time)).test(frames.trials.starts)
    if frames.trials is not None and len(frames.trials.starts) < ENOUGH_TRIALS:
        notes.append(f"fewer than {ENOUGH_TRIALS} trials can hardly tell a response from spontaneous changes")
    if not imager.separates:
        notes.append(
            "the probe has no short channels, so a local change in the scalp would pass for the brain's"
        )
    p_value = None if test is None else test.p_value()
    where = "" if study.brain is None else " in the brain"
    verdict = None
    if test is not None and not test.passes(study.timing.significance):
        verdict = f"no response{where} beyond what chance gives (p = {p_value:.2g})"
    elif imager.fit.margin < SIGNIFICANT:
        verdict = f"nothing detected{where} beyond the noise" + (" and the scalp's changes" if where else "")
    if verdict:
        empty = np.zeros((len(imager.units), graph.layout.owned))
        return Findings(False, verdict, empty, {"kind": "nothing"}, p_value=p_value, notes=notes)
    weights, picture = _picture(imager, frames.values @ sampled[0].T)
    image = imager.images((weights @ frames.values)[None])[..., 0]
    regions, courses = _regions(imager, image, test)
    values = regions[0]["values"] if regions and study.brain is not None else {}
    if values.keys() == {"HbO", "HbR"} and values["HbR"] / values["HbO"] > COLOURLESS:
        notes.append(
            "HbO and HbR change together in the strongest region, as under a movement and not in activity"
        )
    verdict = (
        f"a change is detected{where}"
        if test is None
        else f"a response is detected{where} (p = {p_value:.2g})"
    )
    return Findings(True, verdict, image, picture, doubtful or bool(notes), p_value, regions, courses, notes)


def _sampled_nodes(imager: Imager) -> sparse.csr_array:
    """Return rows that pick nodes in proportion to their volume and to how well they are seen."""
    graph, count = imager.graph, int(np.clip(len(imager.fit.noise) // 2, *SAMPLED_NODES))
    # Rounding keeps the choice the same on any number of ranks.
    seen = np.round(imager.seen / largest(graph.layout.comm, imager.seen), 1)
    chosen = graph.scattered(graph.mass * (seen if imager.study.brain is not None else 1), count)[0]
    nodes = np.flatnonzero(np.isin(graph.numbers[: graph.layout.owned], chosen))
    places = np.searchsorted(chosen, graph.numbers[nodes]), nodes
    return sparse.csr_array((np.ones(len(nodes)), places), (len(chosen), graph.layout.owned))


def _picture(imager: Imager, samples: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the frames' weights in the image that sums them up, and its description."""
    time, weights = imager.frames.time, np.zeros(len(samples))
    if imager.frames.trials is not None:
        main = principal_axes(samples)[0][:, 0]
        during = main / main[np.abs(main).argmax()] >= 0.5
        return during / during.sum(), {"kind": "response", "times": time[during][[0, -1]].tolist()}
    if (breaths := imager.breaths) is not None:
        count = len(breaths.full)
        weights[breaths.full], weights[breaths.empty] = 1 / count, -1 / count
        period = float(np.median(np.diff(time[breaths.full]))) if count > 1 else None
        return weights, {"kind": "tidal", "breaths": count, "period": period}
    weights[strongest := np.sum(samples**2, axis=1).argmax()] = 1
    return weights, {"kind": "strongest frame", "times": [float(time[strongest])] * 2}


def _parts(graph: Graph, image: np.ndarray, weakest: float) -> np.ndarray:
    """Return a row for each strong peak, which marks the owned nodes around it above half of it."""
    layout, parts = graph.layout, list[np.ndarray]()
    values = layout.extended(image.astype(float))
    values = values * np.sign(largest(layout.comm, values) - largest(layout.comm, -values))
    left, top = (
        np.where(values > 0, 1, weakest / OPPOSITE) * np.abs(values),
        largest(layout.comm, values),
    )
    while len(parts) < MOST_REGIONS and (peak := largest(layout.comm, left)) >= weakest * top > 0:
        value = largest(layout.comm, values[left == peak])
        labels = graph.components(values / value >= 0.5)[1]
        member = labels == largest(layout.comm, 1.0 * labels[left == peak])
        # A part that holds an earlier one is only its flank.
        if not largest(layout.comm, 1.0 * member * (left == 0), 0):
            parts.append(member[: layout.owned])
        left[member] = 0
    return np.reshape(parts, (len(parts), layout.owned))


def _depth(imager: Imager, point: np.ndarray) -> float:
    """Return a point's distance from the skin. The faces at which a head is cut off are not skin."""
    surface, scalp = imager.setup.measurements.surface, imager.study.scalp
    if scalp is not None:
        skin = scalp.x.array[imager.graph.cells[surface.cells]].max(axis=1) > 0.9
        distance = -largest(surface.comm, -np.linalg.norm(surface.centres[skin] - point, axis=1))
        if np.isfinite(distance):
            return distance
    return float(surface.project(point[None]).distances[0])


def _regions(
    imager: Imager, image: np.ndarray, test: ResponseTest | None
) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
    """Return the regions that stand clear of their uncertainty, the strongest first, and their courses."""
    graph, frames, names = imager.graph, imager.frames, list(imager.units)
    layout, masses = (
        graph.layout,
        _parts(graph, image[0], WEAKER_LUNG if imager.breaths else WEAKEST) * graph.mass,
    )
    volumes = total(layout.comm, masses.sum(axis=1))
    weights, regions, courses = masses / volumes[:, None], [], dict[str, np.ndarray]()
    for mean, volume, rows in zip(
        weights, volumes, imager.functionals(sparse.csr_array(weights)).swapaxes(0, 1), strict=True
    ):
        values, std = (
            total(layout.comm, image @ mean),
            total(layout.comm, np.array([*imager.std.values()]) @ mean),
        )
        course, p_value = frames.values @ rows.T, None
        if abs(values[0]) < std[0]:
            continue
        if test is not None and frames.trials is not None:
            score = Scorer(frames.trials.values @ rows.T, len(course))(frames.trials.starts).max()
            p_value = test.p_value(score)
            if not test.passes(max(REGION_SIGNIFICANCE, imager.study.timing.significance), score):
                continue
        centre = total(layout.comm, (mean * image[0]) @ graph.coordinates[: layout.owned]) / values[0]
        regions.append(
            {
                "centre": centre.tolist(),
                "depth": _depth(imager, centre),
                "size": float(2 * (volume / BALL[graph.dim]) ** (1 / graph.dim)),
                "values": dict(zip(names, values.tolist(), strict=True)),
                "std": dict(zip(names, std.tolist(), strict=True)),
                "peak_time": float(frames.time[np.argmax(course[:, 0] * values[0])]),
                "p_value": p_value,
            }
        )
        courses |= {f"{name}_{len(regions)}": each for name, each in zip(names, course.T, strict=True)}
    return regions, courses
