"""What only saves time on large meshes gives the answers of the plain way."""

from mpi4py import MPI  # noqa: F401 (it must load before DOLFINx)

# isort: split

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sparse
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from maths_cases import SELF, case, cauchy, forward_of, medium, on_square, problem_of, setup_of

import fem_dot
from fem_dot import Settings
from fem_dot.algebra.layout import Layout, local_matrix
from fem_dot.algebra.linear import DIRECT, LinearSolver
from fem_dot.forward import equation
from fem_dot.forward import problem as forward_module
from fem_dot.inference import columns
from fem_dot.inference.priors import smooth
from fem_dot.inference.sampling import NOISE_MARGIN, refocused_index
from fem_dot.inference.setup import Setup
from fem_dot.instruments.flight.transient import transforms_of
from fem_dot.meshes import rectangle

KINDS = ["cauchy-3d", "cw", "modulated", "electrodes", "fluorescence modulated"]


def jacobian_of(mesh, data, background):
    with forward_of(mesh, data, background) as forward:
        solution = forward.solve(medium(mesh, background))
        basis = np.random.default_rng(0).standard_normal((3, len(solution.predicted)))
        return forward.jacobian(solution, list(background), basis)


def nodal_derivatives(lumped, mesh, data, background):
    """The readings' derivatives by every nodal value, and whether they came from the closed form."""
    with closing(Setup(problem_of(mesh, data, background), Settings(), lumped=lumped).forward()) as forward:
        solution, nodes = forward.solve(medium(mesh, background)), sparse.eye_array(forward.nodes.size)
        return forward.combined(solution, list(background), nodes), forward.sensitivity._linear is not None


@pytest.mark.parametrize(
    ("kind", "lumped"),
    [*((kind, False) for kind in [*KINDS, "spectral"]), ("modulated", True)],
)
def test_the_closed_form_tensors_are_those_of_the_form(kind, lumped, monkeypatch):
    quick, used = nodal_derivatives(lumped, *case(kind))
    monkeypatch.setattr(equation, "has_closed_form", lambda *_: False)
    plain, used_again = nodal_derivatives(lumped, *case(kind))
    assert used and not used_again
    assert np.all(np.abs(quick - plain).max(axis=(1, 2)) < 1e-11 * np.abs(plain).max(axis=(1, 2)))


def test_rates_that_are_differentiated_together_give_what_each_does_alone(monkeypatch):
    together = jacobian_of(*case("curves"))
    monkeypatch.setattr(forward_module, "_entries", lambda _: object())
    assert np.abs(jacobian_of(*case("curves")) - together).max() < 1e-10 * np.abs(together).max()


def test_single_precision_keeps_the_jacobian(monkeypatch):
    double = jacobian_of(*case("modulated"))
    monkeypatch.setattr(forward_module, "LARGE", 0)
    assert 0 < np.abs(jacobian_of(*case("modulated")) - double).max() < 1e-5 * np.abs(double).max()


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 2**16), st.integers(0, 30), st.sampled_from([1e-25, 1.0, 1e25]))
def test_a_jacobian_in_single_precision_is_worked_on_in_double(seed, count, scale):
    random = np.random.default_rng(seed)
    stored, data = (scale * random.standard_normal((count, 5))).astype(np.float32), random.standard_normal(5)
    whole, x = stored.astype(float), random.uniform(-1, 1, count).clip(0)
    white = np.diag([1, 1, 1, 1, 0.1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(columns, "CHUNK", 7)
        pairs = [
            (columns.products(stored, data), whole @ data),
            (columns.signal(SELF, stored, x), x @ whole),
            (columns.column_norms(stored), np.linalg.norm(whole, axis=1)),
            (columns.whitened_norms(stored, white), np.linalg.norm(whole @ white, axis=1)),
            (columns.signal_covariance(SELF, stored, x), whole.T * x @ whole),
        ]
    for found, expected in pairs:
        assert found == pytest.approx(expected, rel=1e-11, abs=0)


@pytest.mark.parametrize(("seed", "contrast"), [(0, 1.5), (1, 0.6), (2, 15.0)])
def test_a_smooth_rival_stays_linearised_only_where_that_is_nearly_its_fit(seed, contrast, monkeypatch):
    fluxes = [lambda x, a=a, b=b: np.cos(a * x[0] + b * x[1] + a) for a in (1, 4, 7) for b in (-3, 3)]
    layout = replace(cauchy(on_square((np.arange(32) + 0.3) / 8), *fluxes), noise=1e-4)
    centre = np.random.default_rng(seed).uniform(0.3, 0.7, 2)
    disc = fem_dot.Phantom(1.0, [fem_dot.Inclusion("disc", centre, 0.3, contrast)])
    data = fem_dot.simulate(rectangle((1, 1), (32, 32), SELF), layout, {"sigma": disc, "mu": 1.0}, seed=seed)
    coefficients = {"sigma": fem_dot.Coefficient(1.0, (0.3, 20)), "mu": fem_dot.Coefficient(1.0)}
    problem = fem_dot.Problem(rectangle((1, 1), (24, 24), SELF), data, coefficients)
    quick = fem_dot.reconstruct(problem).summary
    monkeypatch.setattr(smooth, "OUTCLASSED", np.inf)
    plain = fem_dot.reconstruct(problem).summary
    assert plain["prior"]["margin"] > 50
    assert (quick["forward_solves"] < plain["forward_solves"]) == (contrast < np.e)
    assert quick["prior"]["log_evidence"] == pytest.approx(plain["prior"]["log_evidence"], abs=3)


def test_released_factors_are_made_again():
    mesh, data, background = case("spectral")
    with forward_of(mesh, data, background) as forward:
        before = forward.solve(medium(mesh, background))
        forward.equation.release()
        assert not forward.equation.worth() and len(forward.adjoints(before)) == len(before.states)
        assert forward.solve(before.values).readings == pytest.approx(before.readings, rel=1e-10)


def test_single_precision_keeps_the_index(monkeypatch):
    setup = setup_of(*case("modulated", rings=8))
    with closing(setup.forward()) as forward:
        solution = forward.solve(setup.unknowns.background)
        jacobian = forward.jacobian(solution, setup.unknowns.names, 1e4 * np.eye(len(solution.predicted)))
    data = 5 * jacobian[40] - 3 * jacobian[201]
    double = refocused_index(setup.unknowns, jacobian, data, NOISE_MARGIN)
    monkeypatch.setattr(columns, "LARGE", 0)
    single = refocused_index(setup.unknowns, jacobian, data, NOISE_MARGIN)
    assert 0 < np.abs(single - double)[np.abs(double) > 0.1].max() < 1e-3


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 2**16), st.integers(0, 9), st.floats(0, 4))
def test_norms_under_a_whitening_of_few_directions(seed, count, decades):
    random = np.random.default_rng(seed)
    jacobian, axes = random.standard_normal((50, 20)), np.linalg.qr(random.standard_normal((20, 20)))[0]
    white = 3 * axes * np.append(np.logspace(-decades, 0, count), np.ones(20 - count))
    jacobian[0] = axes[:, 0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(columns, "LARGE", 0)
        found = columns.whitened_norms(jacobian, white)
    assert found == pytest.approx(np.linalg.norm(jacobian @ white, axis=1), rel=1e-4)


@pytest.mark.parametrize("kind", [*KINDS, "spectral", "curves"])
def test_the_tensors_assemble_another_medium_as_the_form_does(kind):
    mesh, data, background = case(kind)
    with forward_of(mesh, data, background) as forward:
        expected = forward.solve(medium(mesh, background, 0.8)).readings
        forward.solve(medium(mesh, background))
        assert forward.equation.linear_tensors() is not None
        found = forward.solve(medium(mesh, background, 0.8)).readings
    assert 0 < np.abs(found - expected).max() < 1e-11 * np.abs(expected).max()


@pytest.mark.parametrize("kind", ["modulated", "spectral", "electrodes"])
def test_derivatives_along_dense_rows_are_the_combined_ones(kind):
    mesh, data, background = case(kind)
    with forward_of(mesh, data, background) as forward:
        solution, names = forward.solve(medium(mesh, background)), list(background)
        rows = np.random.default_rng(0).standard_normal((2, forward.nodes.size))
        expected = forward.combined(solution, names, sparse.csr_array(rows))
        assert np.abs(forward.along(solution, names, rows) - expected).max() < 1e-11 * np.abs(expected).max()


@pytest.mark.parametrize("kind", ["curves", "moments"])
def test_one_factorisation_gives_the_data_at_every_rate(kind):
    mesh, data, background = case(kind, rings=8)
    # In so clear a body, the light takes two nanoseconds to reach the far side.
    values = medium(mesh, {"mua": 0.002, "musp": 8.0})
    with forward_of(mesh, data, background, degree=2) as forward:
        flight, expected = forward.measurements, forward.solve(values).predicted
        found = flight.predict(transforms_of(forward, values, flight.cumulants.rates))
    assert found == pytest.approx(expected, abs=1e-7)


def test_the_tensors_do_not_hide_new_contact_impedances():
    found = []
    for with_tensors in (False, True):
        mesh, data, background = case("electrodes")
        with forward_of(mesh, data, background) as forward:
            before = forward.solve(medium(mesh, background)).predicted
            assert not with_tensors or forward.equation.linear_tensors()
            forward.measurements.set_impedances(3 * forward.measurements._impedances)
            found.append(forward.solve(medium(mesh, background)).predicted - before)
    assert np.abs(found[0]).max() > 0 and found[1] == pytest.approx(found[0])


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 2**16), st.integers(1, 5), st.booleans())
def test_sparse_loads_are_solved_as_dense_ones(seed, count, with_an_empty_one):
    random, space = np.random.default_rng(seed), fem.functionspace(case("cw")[0], ("Lagrange", 1))
    u, v, layout = ufl.TrialFunction(space), ufl.TestFunction(space), Layout(space)
    matrix = local_matrix((ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx)
    loads = np.zeros((layout.size, count))
    loads[random.integers(layout.size, size=(3, count)), range(count)] = random.standard_normal((3, count))
    loads[:, 0] *= not with_an_empty_one
    with closing(LinearSolver(layout.matrix(matrix), "sparse_", DIRECT)) as solver:
        solver.factor()
        for worth in (1000, 0, 1000):
            solver.worth = lambda worth=worth: worth
            assert matrix @ solver.solve(loads) == pytest.approx(loads, abs=1e-10)
