"""Simulated photon-count curves."""

from dataclasses import fields, replace
from typing import cast

import numpy as np

from fem_dot.data import CurveData, LightData, OptodeData
from fem_dot.errors import InputError
from fem_dot.measurements.flight import checked_time, responses_of
from fem_dot.measurements.laplace import edges_of
from fem_dot.measurements.light import Light
from fem_dot.models.optics import Nodal
from fem_dot.solvers.forward import Forward
from fem_dot.solvers.transient import pulses_of


def steady_twin(data: LightData) -> OptodeData:
    """Return an instrument with the same probe and steady light."""
    return OptodeData(**{field.name: getattr(data, field.name) for field in fields(LightData)})


def counted(data: CurveData, forward: Forward, values: Nodal, random: np.random.Generator) -> CurveData:
    """Return the data with the counts of a medium. `forward` is that of their steady twin. Collective."""
    for name in ("photons", "dark_counts"):
        if not 0 <= (getattr(data, name) or 0) < 1e15:
            raise InputError(f"{data.origin.name}: {name} is {getattr(data, name)}; it must not be negative")
    light, edges = cast(Light, forward.measurements), edges_of(checked_time(data.time_ps, "time_ps", data))
    responses, pulses = responses_of(data, len(light.links))[0], pulses_of(forward, values)
    counts, totals = np.zeros((len(light.links), len(edges) - 1)), np.zeros((len(light.links), 1))
    for row, (colour, link, response) in enumerate(zip(light.colours, light.links, responses, strict=True)):
        counts[row], totals[row] = pulses[colour].binned(*link, edges, response), pulses[colour].total(*link)
    if data.photons is None:
        return replace(data, counts=counts + data.dark_counts)
    return replace(
        data, counts=1.0 * random.poisson(np.maximum(data.photons * counts / totals, 0) + data.dark_counts)
    )
