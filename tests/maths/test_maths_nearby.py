"""A local change that is solved in a reduced basis gives the data and the derivatives of new factors."""

from mpi4py import MPI  # noqa: F401 (it must load before DOLFINx)

# isort: split

from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse as sparse
from dolfinx import fem
from maths_cases import SELF, case, forward_of, problem_of
from maths_ranks import costly, local_changes, with_ball

from fem_dot import ForwardOperator
from fem_dot.algebra.layout import Layout
from fem_dot.algebra.reduced import ReducedBasis

KINDS = ["cauchy", "cw", "modulated", "electrodes", "fluorescence modulated", "spectral", "curves", "moments"]


@pytest.mark.parametrize(("kind", "degree"), [*((kind, 1) for kind in KINDS), ("cw", 2)])
def test_a_moving_inclusion_needs_no_new_factors(kind, degree):
    data, jacobians, counts = local_changes(SELF, kind, degree)
    with costly():
        found, rough, few = local_changes(SELF, kind, degree)
    assert all(np.diff(counts[1:]) > 0)
    # Several operators are factored once more, to be held together. The last ball is not local.
    assert few[1] == few[-2] < few[-1]
    assert 0 < np.abs(found - data).max() < 3e-4 * np.abs(data[2] - data[0]).max()
    assert np.abs(rough - jacobians).max() < 3e-3 * np.abs(jacobians).max()


@pytest.mark.parametrize(("kind", "factor"), [("electrodes", 0.02), ("electrodes", 50), ("modulated", 0.2)])
def test_strong_contrasts_are_as_accurate(kind, factor):
    mesh, data, background = case(kind, rings=24)
    media = [with_ball(mesh, background, place, 0.13, factor) for place in (0.5, 0.53, 0.56, 0.8)]
    with forward_of(mesh, data, background) as forward, costly(500):
        exact = np.array([forward.solve(each).predicted for each in media])
        plain = forward.solve(with_ball(mesh, background, 0.5, 0)).predicted
        found = [forward.solve(each, nearby=True) for each in media]
    assert all(each.rough for each in found)
    errors = np.linalg.norm([each.predicted for each in found] - exact, axis=1)
    assert np.all(errors < 3e-4 * np.linalg.norm(exact - plain, axis=1))


def test_an_indefinite_matrix_does_not_break_the_projection_down():
    """Without the diagonal's signs, these two rows would make the projected matrix zero."""
    layout = Layout(fem.functionspace(case("cw")[0], ("Lagrange", 1)))
    signs, ones = (-1.0) ** np.arange(layout.size), np.ones((layout.size, 1))
    factors = SimpleNamespace(
        layout=layout,
        symmetric=True,
        diagonal=lambda: signs,
        worth=lambda: 9,
        held_responses=lambda loads, transposed: [signs[:, None] * loads[0]],
    )
    basis = ReducedBasis(factors, [ones], [ones])
    assert basis.solve([sparse.diags_array(signs * (np.arange(layout.size) < 2)).tocsr()])
    assert basis.refined(0)[0][:3, 0] == pytest.approx([0.5, 0.5, 1], abs=1e-6)


def test_a_change_that_needs_too_many_responses_is_factored():
    mesh, data, background = case("cw", rings=12)
    plain, changed = (with_ball(mesh, background, 0.5, radius, 100) for radius in (0, 0.15))
    with forward_of(mesh, data, background) as forward:
        expected = forward.solve(changed).predicted
        forward.solve(plain)
        with costly(1), patch("fem_dot.algebra.reduced.TOLERANCE", 1e-6):
            solution = forward.solve(changed, nearby=True)
    assert not solution.rough and solution.predicted == pytest.approx(expected, abs=1e-11)


def test_a_rough_solution_is_refined_after_its_factors_are_gone():
    mesh, data, background = case("cw", rings=12)
    with forward_of(mesh, data, background) as forward, costly():
        exact = forward.solve(changed := with_ball(mesh, background, 0.5, 0.1))
        forward.solve(with_ball(mesh, background, 0.5, 0))
        solution = forward.solve(changed, nearby=True)
        assert solution.rough
        forward.solve(with_ball(mesh, background, 0.5, 2))
        assert forward.refine(solution).states[0] == pytest.approx(exact.states[0], rel=1e-9)


def test_old_factors_do_not_hide_new_contact_impedances():
    mesh, data, background = case("electrodes", rings=12)
    with forward_of(mesh, data, background) as forward, costly():
        forward.solve(with_ball(mesh, background, 0.5, 0))
        forward.measurements.set_impedances(3 * forward.measurements._impedances)
        found = forward.solve(changed := with_ball(mesh, background, 0.5, 0.1), nearby=True).predicted
        assert found == pytest.approx(forward.solve(changed).predicted, abs=1e-11)


def test_the_public_operator_takes_no_shortcut_that_a_finite_difference_would_show():
    with costly(), ForwardOperator(problem_of(*case("cw", rings=8))) as forward:
        x, v = forward.zeros(), forward.zeros()
        x[40:60], v[50] = 0.5, 1
        slope = forward.jacobian(x) @ v
        forward(forward.zeros())
        difference = (forward(x + 1e-4 * v) - forward(x - 1e-4 * v)) / 2e-4
    assert difference == pytest.approx(slope, abs=1e-6 * np.abs(slope).max())
