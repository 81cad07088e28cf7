"""Everything that is learnt once from a study, and that a checkpoint keeps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fem_dot.data import OptodeData
from fem_dot.inference.evidence import SIGNIFICANT
from fem_dot.inference.likelihood.assembly import fixed_amplitudes
from fem_dot.inference.likelihood.hyperparameters import Amplitude
from fem_dot.inference.setup import Setup
from fem_dot.io.notes import listed
from fem_dot.methods.series import errors, estimator
from fem_dot.methods.series.breathing import Breaths
from fem_dot.methods.series.frames import Frames
from fem_dot.methods.series.hyperparameters import NoiseModel, estimate
from fem_dot.methods.series.layers import Layer
from fem_dot.methods.series.linearisation import fields_of, linearise
from fem_dot.methods.series.study import Study
from fem_dot.methods.series.variances import Term

PARTS = {"scalp": "blood in the scalp varies by about {}", "systemic": "the whole head varies by about {}"}


@dataclass(frozen=True)
class Fit:
    """A study's estimator and noise. Every rank holds it, but only its own part of the estimator."""

    estimator: estimator.Estimator
    layers: list[int]
    """The indices of the layers that make up the image."""
    predicted: np.ndarray
    noise: np.ndarray
    """Each channel's independent error in a frame."""
    margins: list[float]
    """For each condition and contrast, the log marginal likelihood with an image, less that without one."""
    tidal: bool | None
    """Whether the breaths alone show an image, and were fitted. Format 1 does not say."""
    report: dict[str, Any]
    """Entries of the summary."""
    notes: list[str]


def fit(
    study: Study,
    setup: Setup,
    frames: Frames,
    parts: Sequence[Frames],
    breaths: Breaths | None,
    layers: Sequence[Layer],
    say: Callable[[str], None],
) -> Fit:
    """Linearise, maximise the marginal likelihood, and form the estimator. Collective.

    `frames` pool the conditions, and `parts` are each condition and contrast. Of a chest, only the breaths
    are fitted if they show anything, so that neither PEEP nor a reference's offset blurs the tidal image.
    """
    say("linearising about the background")
    linear, (fields, loadings) = linearise(setup, layers), fields_of(setup)
    terms = [Term(layer.part, loadings, each) for layer, each in zip(layers, linear.effects, strict=True)]
    say("estimating the prior, the noise and the model errors")
    fixed, stated = fixed_amplitudes(setup), study.readings.noise is not None
    families = linear.families + (errors.motion(setup) if "coupling" not in fixed else [])
    distortion = partial(errors.distortion, setup)
    estimated = partial(
        estimate,
        setup.comm,
        places=_places(setup),
        layers=terms,
        families=families,
        signal_family=distortion,
        fixed=fixed,
        stated=stated,
        # An error without a unit is judged by what it does to the readings.
        typical=lambda family: setup.errors.typical(family) if family.unit else None,
        known=errors.spontaneous(frames),
    )
    noise_model = (
        None if breaths is None else estimated(replace(frames, values=breaths.tidal_part(frames.values)))
    )
    tidal = noise_model is not None and noise_model.margin >= SIGNIFICANT
    if noise_model is None or not tidal:
        noise_model = estimated(frames, parts=[each.values * frames.noise / each.noise for each in parts])
    used = [k for k, term in enumerate(terms) if term.name == "image"]
    # The estimator has the largest arrays, and the terms hold these errors too.
    linear = replace(linear, families=[])
    del families, estimated
    say("forming the estimator")
    solved = estimator.solve(setup.comm, noise_model, {terms[k]: layers[k].local for k in used})

    def deviations(k: int) -> dict[str, float]:
        return dict(zip(fields, np.sqrt(np.diag(noise_model.variances[terms[k]])).tolist(), strict=True))

    amplitudes = _amplitudes(noise_model, fixed)
    locked = "" if frames.trials is None else " with the stimulus"
    for part in dict.fromkeys(term.name for term in terms if term.name in PARTS):
        variance = sum(value[0, 0] for term, value in noise_model.variances.items() if term.name == part)
        name, unit = next(iter(fields.items()))
        evident = sum(gain for term, gain in noise_model.gains.items() if term.name == part) >= SIGNIFICANT
        finding = f"{PARTS[part]} of {name}{locked}"
        amplitudes[part] = Amplitude(float(np.sqrt(variance)), unit, finding, True, evident=evident)
    report = {
        "prior": {
            "chosen": "smooth",
            "margin": noise_model.margin,
            "layers": [{"spacing": layers[k].spacing, "deviation": deviations(k)} for k in used],
        },
        "independent_frames": noise_model.independent_frames,
        "model_error": {
            name: {
                "amplitude": each.value,
                "unit": each.unit,
                "estimated": each.estimated,
                "finding": str(each) if each.value and each.evident else "",
            }
            for name, each in amplitudes.items()
        },
    }
    notes = list(linear.notes)
    if noise_model.erratic.any():
        names = listed(np.array(study.readings.names)[noise_model.erratic].tolist())
        notes.append(f"little weight is given to channels that disagree with the others ({names})")
    return Fit(solved, used, linear.predicted, noise_model.noise, noise_model.margins, tidal, report, notes)


def _amplitudes(noise_model: NoiseModel, fixed: dict[str, float]) -> dict[str, Amplitude]:
    return {
        each.name: Amplitude(
            float(np.sqrt(np.sum(noise_model.variances.get(term, 0)))),
            each.unit,
            each.finding,
            each.name not in fixed,
            evident=noise_model.gains.get(term, np.inf) >= SIGNIFICANT,
        )
        for term, each in noise_model.families.items()
    }


def _places(setup: Setup) -> np.ndarray:
    """Return a place for each channel, so that those which see the same tissue lie together."""
    data = setup.problem.data
    if not isinstance(data, OptodeData):
        return setup.measurements.data.positions
    return (data.sources.positions[data.links[:, 0]] + data.detectors.positions[data.links[:, 1]]) / 2
