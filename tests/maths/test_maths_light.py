"""Curves, moments, emission and a varying refractive index, against solutions in closed form."""

from dataclasses import replace

import closed_forms as exact
import numpy as np
import pytest
from closed_forms import RADIUS
from maths_cases import SELF, case, pulse

from fem_dot import CurveData, FluorescenceData, InputError, MomentData, OptodeData, Optodes, meshes, simulate

ANGLES, TIME = np.pi * np.arange(1, 4) / 3, 10.0 * np.arange(200)
PLAIN = {"mua": 0.02, "musp": 0.5}
DYED = {**PLAIN, "fluorophore": 1e-3, "mua_emission": 0.01, "musp_emission": 0.51}


def probe(dim=2):
    """The source is fixed at its depth, so that the mesh's flat facets do not move it."""
    places = np.column_stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES])[:, :dim]
    return {
        "sources": Optodes(positions=np.eye(dim)[:1] * (RADIUS - 1 / PLAIN["musp"]), fixed=True),
        "detectors": Optodes(positions=RADIUS * places),
        "links": np.argwhere(np.ones((1, 3))),
    }


def disc(cell_size):
    return meshes.disc(RADIUS, cell_size, comm=SELF)


def complex_light(amplitude, phase):
    return amplitude * np.exp(-1j * (0 if phase is None else phase))


def curve_error(mesh, degree):
    data = CurveData(**probe(), time_ps=TIME, response=pulse(TIME, 300, 50))
    ours, theirs = (
        simulate(mesh, data, PLAIN, degree=degree).counts,
        exact.curves(ANGLES, TIME, 0.02, 0.5, 300, 50),
    )
    lit = theirs > 1e-3 * theirs.max(axis=1, keepdims=True)
    return np.abs(ours / theirs - 1)[lit].max()


def moment_error(mesh, degree):
    ours = simulate(mesh, MomentData(**probe()), PLAIN, degree=degree).moments
    return np.abs(ours / exact.cumulants(ANGLES, 0.02, 0.5) - 1).max()


def emission_error(mesh, degree, frequency=200.0):
    dim = mesh.geometry.dim
    data = FluorescenceData(**probe(dim), frequency_mhz=frequency, lifetime_ns=0.8)
    data, rate = simulate(mesh, data, DYED, degree=degree), 2e-3j * np.pi * frequency
    ours = [
        complex_light(data.amplitude, data.phase),
        complex_light(data.emission_amplitude, data.emission_phase),
    ]
    theirs = [exact.exitance(ANGLES, rate, 0.02, 0.5, dim), exact.emission(ANGLES, rate, DYED, 0.8, dim)]
    return np.abs(np.divide(ours, theirs) - 1).max()


@pytest.mark.parametrize("error", [curve_error, moment_error, emission_error])
def test_it_agrees_within_a_hundredth_and_converges_at_second_order(error):
    errors = [error(disc(size), 1) for size in (1, 0.5, 0.25)]
    quadratic = error(disc(0.5), 2)
    print(f"linear elements {errors}, quadratic ones {quadratic}")
    assert errors[-1] < 0.01 and quadratic < min(0.01, errors[1])
    assert np.log2(errors[0] / errors[-1]) / 2 == pytest.approx(2, abs=0.25)


def test_steady_emission():
    assert emission_error(disc(0.5), 2, frequency=0.0) < 0.002


def test_emission_in_a_ball():
    assert emission_error(meshes.ball(RADIUS, 1.7, comm=SELF), 2) < 0.01


def test_a_core_of_another_index():
    def index(x):
        return np.where(np.hypot(x[0], x[1]) < 6, 1.9, 1.2)

    data = simulate(
        disc(0.5), OptodeData(**probe(), frequency_mhz=500.0), {**PLAIN, "refractive_index": index}
    )
    ours, rate = complex_light(data.amplitude, data.phase), 1j * np.pi
    assert np.abs(ours / exact.with_a_core(ANGLES, rate, 0.02, 0.5, 6, 1.9, 1.2) - 1).max() < 0.003
    assert np.abs(ours / exact.with_a_core(ANGLES, rate, 0.02, 0.5, 6, 1.2, 1.2) - 1).max() > 0.1


def test_each_part_of_the_surface_reflects_by_its_own_index():
    # A boundary factor is local, so light that is put in and read far from a change of index hardly feels it.
    data = OptodeData(
        sources=Optodes(positions=RADIUS * np.array([[1.0, 0], [-1, 0]])),
        detectors=Optodes(positions=RADIUS * np.array([[0.96, 0.28], [-0.96, 0.28]])),
        links=np.array([[0, 0], [1, 1]]),
    )
    mesh, medium = disc(0.5), {"mua": 0.1, "musp": 1.0}
    halves = simulate(mesh, data, {**medium, "refractive_index": lambda x: np.where(x[0] > 0, 1.1, 1.6)})
    wholes = [simulate(mesh, replace(data, refractive_index=n), medium).amplitude for n in (1.1, 1.6)]
    assert halves.amplitude == pytest.approx(np.diag(wholes), rel=1e-3)
    assert abs(np.log(wholes[0][0] / wholes[1][0])) > 0.1
    with pytest.raises(InputError, match="refractive_index reaches 0.9"):
        simulate(mesh, data, {**medium, "refractive_index": 0.9})


def test_several_frequencies_are_those_of_each_alone():
    mesh, data, medium = case("frequencies")
    together = simulate(mesh, data, medium, degree=1)
    for frequency in (0.0, 100.0, 400.0):
        mine = data.frequency_mhz == frequency
        alone = simulate(
            mesh, replace(data, links=data.links[mine], frequency_mhz=frequency), medium, degree=1
        )
        assert together.amplitude[mine] == pytest.approx(alone.amplitude)
        assert together.phase[mine] == pytest.approx(alone.phase if frequency else [np.nan] * 6, nan_ok=True)
