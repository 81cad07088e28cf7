"""Taylor tests: what a derivative leaves of a change must be of second order."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sparse
from maths_cases import case, cauchy, forward_of, medium, on_square, wave

STEPS = np.array([2e-2, 1e-2, 5e-3])


def assert_second_order(function, slope):
    start = function(0.0)
    remainders = np.array([np.linalg.norm(function(t) - start - t * slope) for t in STEPS])
    assert np.log2(remainders[:-1] / remainders[1:]) == pytest.approx(2, abs=0.05)
    central = (function(1e-4) - function(-1e-4)) / 2e-4
    assert np.linalg.norm(central - slope) < 1e-6 * np.linalg.norm(slope)


def check_jacobian(mesh, background, forward):
    values, names, random = (
        medium(mesh, background),
        [n for n in background if n != "refractive_index"],
        np.random.default_rng(1),
    )
    solution = forward.solve(values)
    derivative = forward.measurements.derivative(solution.readings)
    # Dense samples are differentiated along their smooth modes, which span the range of `derivative`.
    basis = (derivative @ random.standard_normal((derivative.shape[1], 7))).T
    basis /= np.linalg.norm(basis, axis=1, keepdims=True)
    direction = wave(mesh, 5) + 0.3 * random.standard_normal(forward.nodes.size)
    jacobian = forward.jacobian(solution, names, basis).reshape(-1, len(names), len(basis))
    patch = direction * (wave(mesh, 2) > 0)
    combined = forward.combined(solution, names, sparse.csr_array([patch]))
    for k, name in enumerate(names):

        def data(t, name=name):
            return basis @ forward.solve({**values, name: values[name] * np.exp(t * direction)}).predicted

        assert_second_order(data, direction @ jacobian[:, k])
        assert basis @ (derivative @ combined[k, 0]) == pytest.approx(patch @ jacobian[:, k], rel=1e-8)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("cauchy", {}),
        ("cauchy", {"degree": 2}),
        ("cauchy", {"norm": "plain"}),
        ("cauchy", {"first_order": True}),
        ("cauchy-3d", {}),
        ("cw", {}),
        ("gaussian", {}),
        ("gaussian", {"first_order": True}),
        ("modulated", {}),
        ("spectral", {}),
        ("frequencies", {}),
        ("indexed", {}),
        ("curves", {}),
        ("fluorescence", {}),
        ("fluorescence", {"first_order": True}),
        ("fluorescence-modulated", {}),
        ("fluorescence-modulated", {"iterative": True, "options": {"ksp_rtol": 1e-14}}),
        ("electrodes", {}),
    ],
    ids=str,
)
def test_jacobian(kind, options):
    mesh, data, background = case(kind)
    with forward_of(mesh, data, background, **options) as forward:
        check_jacobian(mesh, background, forward)


def test_jacobian_of_moments():
    # A variance is a second difference over close rates, so rounding hides the smallest steps.
    mesh, data, background = case("moments")
    values, direction = medium(mesh, background), wave(mesh, 5)
    with forward_of(mesh, data, background) as forward:
        solution = forward.solve(values)
        jacobian = forward.jacobian(solution, list(background), np.eye(len(solution.predicted)))
        for k, name in enumerate(background):
            moved = [forward.solve({**values, name: values[name] * np.exp(t * direction)}) for t in 5 * STEPS]
            changes = np.array([each.predicted for each in moved]) - solution.predicted
            rests = (changes - np.outer(5 * STEPS, direction @ jacobian[k::2])).reshape(3, 3, -1)
            sizes = np.linalg.norm(rests, axis=2)
            assert np.log2(sizes[:-1] / sizes[1:]) == pytest.approx(2, abs=0.1)


def test_jacobian_of_dense_samples_with_gaps():
    mesh, _, background = case("cauchy")
    data = cauchy(on_square(np.arange(120) / 30), lambda x: 1 + x[0], lambda x: x[1] - 0.3)
    data = replace(data, value=np.where(np.arange(240) % 170 < 20, np.nan, 1.0))
    with forward_of(mesh, data, background) as forward:
        check_jacobian(mesh, background, forward)


def test_jacobian_of_amplitudes_without_phases():
    mesh, data, background = case("modulated")
    amplitude = np.where(np.arange(len(data.links)) == 3, np.nan, 1.0)
    with forward_of(mesh, replace(data, amplitude=amplitude), background) as forward:
        assert len(forward.measurements.data.values) == len(data.links) - 1
        check_jacobian(mesh, background, forward)


def test_derivative_by_contact_impedances():
    mesh, data, background = case("electrodes")
    random = np.random.default_rng(2)
    start, direction = np.log(0.2) + random.standard_normal(6), random.standard_normal(6)
    with forward_of(mesh, replace(data, contact_impedance=None), background) as forward:

        def solve(t):
            forward.measurements.parameters.set(start + t * direction)
            return forward.solve(medium(mesh, background))

        solution = solve(0)
        parameters = forward.measurements.parameters
        derivative = parameters.derivative(forward.acquisition, solution.states[0], solution.readings)
        assert_second_order(lambda t: solve(t).predicted, derivative @ direction)
