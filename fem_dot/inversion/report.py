"""From the final iterate to fields, a summary and a table of the fit."""

from dataclasses import asdict
from typing import Any

import numpy as np
from dolfinx import fem

from fem_dot.inversion import adi, gauss_newton, prior
from fem_dot.inversion.calibration import Calibration
from fem_dot.inversion.flux import flux_fields
from fem_dot.inversion.iteration import Iterate
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.sampling import Sampling
from fem_dot.inversion.segmentation import inclusions, segment
from fem_dot.inversion.setup import Setup
from fem_dot.measurements.base import left_out
from fem_dot.result import Result
from fem_dot.runtime import resources
from fem_dot.runtime.parallel import largest
from fem_dot.solvers.forward import Solution

# Beyond this chi-squared for each datum, the fit has not explained the data.
POOR_FIT = 9.0
# A direction of the data informs if it is this many noise deviations from the background's. One inclusion
# takes a direction for each coordinate, one for its strength, and two more to show that it is only one.
CLEAR = 3.0
# A coefficient whose largest |ln contrast| is below both this share of another's and the next constant only
# absorbs the model's error around the other's inclusions. Its field is kept, but it has no inclusions.
ECHO_SHARE = 0.25
LARGEST_ECHO = np.log(1.25)


def report(
    setup: Setup,
    calibration: Calibration,
    misfit: Misfit,
    sampling: Sampling,
    state: Iterate,
    solution: Solution,
) -> Result:
    """Collective."""
    unknowns, measurements = setup.unknowns, setup.measurements
    nodal, found = dict(solution.values), []
    nodal |= measurements.derived(solution.values)
    indices, guesses = unknowns.split(sampling.index), unknowns.values(sampling.guess)
    echo = min(ECHO_SHARE * largest(setup.comm, np.abs(state.x)), LARGEST_ECHO)
    for name, contrast in unknowns.split(state.x).items():
        labels = segment(unknowns, contrast * (largest(setup.comm, np.abs(contrast)) >= echo))
        found += inclusions(unknowns, name, contrast, labels)
        nodal[f"background_{name}"], nodal[f"initial_{name}"] = unknowns.background[name], guesses[name]
        nodal[f"index_{name}"], nodal[f"segments_{name}"] = indices[name], labels
    for alias, name in measurements.aliases.items():
        nodal.setdefault(f"index_{alias}", indices.get(name, np.zeros(unknowns.layout.size)))
    for name in measurements.absent:
        nodal[name] = np.zeros(unknowns.layout.size)
    fields = {name: fem.Function(unknowns.space, name=name) for name in nodal}
    for name, function in fields.items():
        function.x.array[:] = nodal[name]

    chi_squared, error = misfit.chi_squared(solution), None
    plainest = measurements.observed if measurements.reference is None else measurements.reference
    warnings = [
        *setup.problem.data.origin.notes,
        *measurements.notes,
        *measurements.doubts(plainest, calibration.background.predicted, calibration.bulk.names),
        *calibration.bulk.held(),
        *_warnings(setup, misfit, chi_squared, detected=sampling.detected),
    ]
    if measurements.has_flux:
        flux = flux_fields(setup, solution.values)
        if flux is None:
            warnings.append("the flux and the error estimate are left out: the H(div) system is too large")
        else:
            fields, error = fields | flux[0], flux[1]
    summary: dict[str, Any] = {
        "method": setup.settings.method,
        "kind": measurements.kind,
        "detected": sampling.detected,
        "signal_to_noise": sampling.signal_to_noise,
        "detection_level": sampling.detection_level,
        "converged": state.converged,
        "stop_reason": state.stop_reason,
        "iterations": len(state.history),
        "chi_squared": chi_squared,
        "inclusions": found,
        "backgrounds": unknowns.typical(),
        "reference_misfit": calibration.misfit,
        "discretisation_error": error,
        "noise": {
            "estimated": bool(measurements.guessed.any()),
            "limited_by_model": misfit.model_limited,
            "median_std": {
                str(quantity): float(np.median(misfit.std[measurements.labels["quantity"] == quantity]))
                for quantity in np.unique(measurements.labels["quantity"])
            },
        },
        "warnings": warnings,
        "unknowns": {
            name: {
                "unit": unknowns.coefficients[name].unit,
                "bounds": list(unknowns.bounds(name)),
                "contrast": unknowns.coefficients[name].contrast,
            }
            for name in unknowns.names
        },
        "instrument": measurements.describe(),
        "sensors": {kind: points.tolist() for kind, points in measurements.sensors.items()},
        "length_unit": measurements.length_unit,
        "history": state.history,
        "settings": {
            **_settings(setup),
            **state.resolved,
            "u_step": "multigrid" if setup.plan.iterative else "direct",
            "jacobian_rank": len(misfit.basis),
            "ranks": setup.comm.size,
        },
    }
    residual = misfit.residual(solution)
    fit = {
        **measurements.labels,
        "measured": measurements.observed,
        "fitted": measurements.observed - residual + misfit.nuisance_part(residual),
        "background": measurements.observed - misfit.scattered,
        "std": misfit.std,
        "used": misfit.used,
    }
    return Result(fields, summary, fit)


def _settings(setup: Setup) -> dict[str, Any]:
    """With what the method took for those that were left out. None remains where it has no use for one."""
    settings, method = setup.settings, setup.settings.method
    chosen: dict[str, Any] = {"max_iterations": 0}
    if method == "adi":
        chosen = {"max_iterations": adi.ITERATIONS}
    elif method != "dsm":
        chosen = {
            "max_iterations": gauss_newton.ITERATIONS,
            "sparsity": prior.SPARSITY,
            "model_weight": np.inf,
        }
    chosen["memory_gb"] = round(setup.memory.machine / resources.GB, 2)
    return {key: chosen.get(key) if value is None else value for key, value in asdict(settings).items()}


def _warnings(setup: Setup, misfit: Misfit, chi_squared: float, *, detected: bool) -> list[str]:
    warnings, labels = [], setup.measurements.labels
    if not misfit.used.all():
        pairs = np.column_stack([labels["source"], labels["detector"]])
        warnings.append(left_out(pairs, ~misfit.used, "wild", setup.measurements.ends))
    clear = np.count_nonzero(np.abs(misfit.basis @ misfit.scattered) > CLEAR)
    if detected and clear < setup.unknowns.graph.dim + 3:
        ways = f"{clear} independent ways" if clear > 1 else "one way"
        warnings.append(
            f"the data differ from the background in only {ways}: something is there, but the number, "
            "place and size of the inclusions are guesses"
        )
    if chi_squared > POOR_FIT and setup.settings.method != "dsm":
        causes = (
            "ADI's discrete functional has a floor that favours the background; the default method has none"
            if setup.settings.method == "adi"
            else "likely causes are a noise level that is stated too low, a wrong background "
            "(try fitting it), bounds that are too tight, a wrong geometry, unit or sign, or a coarse mesh"
        )
        warnings.append(f"the fit ends {np.sqrt(chi_squared):.3g} times above the noise: {causes}")
    return warnings
