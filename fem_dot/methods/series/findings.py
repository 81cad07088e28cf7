"""The verdict on a recording or on one of its conditions, and the one image that sums it up."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sparse

from fem_dot.algebra.dense import principal_axes
from fem_dot.inference.evidence import SIGNIFICANT
from fem_dot.inference.likelihood.hyperparameters import INCREDIBLE
from fem_dot.methods.series.frames import Frames
from fem_dot.methods.series.imager import Imager
from fem_dot.methods.series.regions import regions_of
from fem_dot.methods.series.response import ENOUGH_TRIALS, FEWEST_TRIALS, scorer_of
from fem_dot.runtime.parallel import largest

SAMPLED_NODES = (300, 1500)
"""The fewest and the most nodes whose time courses stand for the image, at one for every two channels."""
DOUBTFUL = 10.0
"""A smaller margin of log marginal likelihood could come from an error that the noise model lacks."""
RESPONSIVE = ("scalp", "systemic", "motion", "coupling")
"""The changes outside the brain that can follow a stimulus."""
COLOURLESS = 0.25
"""A change that is alike at all wavelengths gives HbR about half of HbO's. Activity gives the other sign."""


@dataclass(frozen=True)
class Findings:
    """The verdict and its image. `image` has a row for each field and a column for each owned node."""

    detected: bool
    verdict: str
    image: np.ndarray
    picture: dict[str, Any]
    """What the image is: a `response`, a `tidal` change or the `strongest frame`."""
    ambiguous: bool = False
    p_value: float | None = None
    regions: list[dict[str, Any]] = field(default_factory=list)
    courses: dict[str, np.ndarray] = field(default_factory=dict)
    """The means of each field over each region, frame by frame."""
    notes: list[str] = field(default_factory=list)


def assess(imager: Imager, name: str, sampled: np.ndarray) -> Findings:
    """Decide what a condition shows, given the `sampled_nodes`. Collective."""
    frames, margin, study, notes = imager.conditions[name], imager.margins[name], imager.study, []
    test, trials, significance = None, frames.trials, study.timing.significance
    if trials is not None and len(trials.starts) >= FEWEST_TRIALS:
        test = scorer_of(frames, sampled.reshape(-1, sampled.shape[2])).test(trials.starts)
    if trials is not None and len(trials.starts) < ENOUGH_TRIALS:
        notes.append(f"fewer than {ENOUGH_TRIALS} trials can hardly tell a response from spontaneous changes")
    if trials is not None and trials.tangled:
        notes.append("the onsets are too close and too regular to tell overlapping responses apart")
    if not imager.separates:
        notes.append(
            "the probe has no short channels, so a local change in the scalp would pass for the brain's"
        )
    p_value = None if test is None else test.p_value()
    where = "" if study.brain is None else " in the brain"
    verdict = None
    if test is not None and test.least > significance:
        verdict = (
            f"{test.trials} trials are too few to show a response at a significance of {significance:g} "
            f"(p = {p_value:.2g}, and no p can be below {test.least:.2g})"
        )
    elif test is not None and test.p_value() > significance:
        verdict = f"no response{where} beyond what chance gives (p = {p_value:.2g})"
    elif margin < SIGNIFICANT:
        verdict = f"nothing detected{where} beyond the noise" + (" and the scalp's changes" if where else "")
    if verdict:
        empty = np.zeros((len(imager.units), imager.graph.layout.owned))
        if sign := _unexplained(imager, p_value is not None and p_value <= significance):
            notes.append(
                f"the channels change {sign}, in a way that no image explains; "
                "check their order and their gains"
            )
        return Findings(False, verdict, empty, {"kind": "nothing"}, bool(sign), p_value, notes=notes)
    weights, picture = _picture(imager, frames, frames.values @ sampled[0].T)
    image = imager.images((weights @ frames.values)[None])[..., 0]
    regions, courses = regions_of(imager, name, image, test)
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
    ambiguous = margin < DOUBTFUL or bool(notes)
    return Findings(True, verdict, image, picture, ambiguous, p_value, regions, courses, notes)


def _unexplained(imager: Imager, responds: bool) -> str:
    """Say how frames without an image differ from noise, unless something else accounts for that.

    The fitted noise can take up any change, so the evidence alone cannot tell that something is left.
    """
    if (excess := float(np.median(imager.fit.noise / imager.frames.noise))) > INCREDIBLE:
        return f"by {excess:.0f} times their noise"
    errors = imager.fit.report["model_error"]
    explained = any(errors[name]["finding"] for name in RESPONSIVE if name in errors)
    return "with the stimulus" if responds and not explained else ""


def sampled_nodes(imager: Imager) -> np.ndarray:
    """Return the map from a frame to some nodes, drawn by their volume and by how well they are seen.

    The shape is (fields, nodes, channels). Collective.
    """
    graph, count = imager.graph, int(np.clip(len(imager.fit.noise) // 2, *SAMPLED_NODES))
    # Rounding keeps the choice the same on any number of ranks.
    seen = np.round(imager.seen / largest(graph.layout.comm, imager.seen), 1)
    chosen = graph.scattered(graph.mass * (seen if imager.study.brain is not None else 1), count)[0]
    nodes = np.flatnonzero(np.isin(graph.numbers[: graph.layout.owned], chosen))
    places = np.searchsorted(chosen, graph.numbers[nodes]), nodes
    return imager.functionals(
        sparse.csr_array((np.ones(len(nodes)), places), (len(chosen), graph.layout.owned))
    )


def _picture(imager: Imager, frames: Frames, samples: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the frames' weights in the image that sums them up, and its description."""
    time, weights = frames.time, np.zeros(len(samples))
    if frames.trials is not None:
        main = principal_axes(samples)[0][:, 0]
        during = main / main[np.abs(main).argmax()] >= 0.5
        return during / during.sum(), {"kind": "response", "times": time[during][[0, -1]].tolist()}
    if (breaths := imager.breaths) is not None:
        return breaths.weights, {
            "kind": "tidal",
            "breaths": len(breaths.full),
            "period": breaths.period(time),
        }
    weights[strongest := np.sum(samples**2, axis=1).argmax()] = 1
    return weights, {"kind": "strongest frame", "times": [float(time[strongest])] * 2}
