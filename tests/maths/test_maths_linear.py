"""The u-step's KSP: multigrid, the user's options, and failure."""

import os
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from maths_cases import case, forward_of, medium, run_adi, setup_of

from fem_dot import NumericalError

RANKS = Path(__file__).with_name("maths_ranks.py")
ONE_STEP = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 1}


@pytest.mark.parametrize("kind", ["cauchy-3d", "cw", "modulated", "spectral", "electrodes"])
def test_multigrid_agrees_with_the_direct_solve(kind):
    mesh, data, background = case(kind, rings=12)
    found = []
    for iterative in (False, True):
        with forward_of(mesh, data, background, iterative=iterative) as forward:
            solution = forward.solve(medium(mesh, background))
            basis = np.random.default_rng(0).standard_normal((3, len(solution.predicted)))
            found.append((solution.predicted, forward.jacobian(solution, list(background), basis)))
    for direct, multigrid in zip(*found, strict=True):
        assert 0 < np.abs(multigrid - direct).max() < 1e-7 * np.abs(direct).max()


def predicted(**options):
    setup = setup_of(*case("cauchy"), petsc_options=options)
    with closing(setup.forward()) as forward:
        return forward.solve(setup.unknowns.background).predicted


def test_settings_reach_the_solver_and_do_not_outlive_it():
    loose = predicted(ksp_type="cg", pc_type="jacobi", ksp_rtol=1e-3)
    assert 1e-7 < np.abs(loose - predicted()).max() < 1e-2


def test_divergence_is_an_error():
    with pytest.raises(NumericalError, match="DIVERGED_(ITS|MAX_IT)"):
        predicted(**ONE_STEP)


def test_divergence_is_an_error_under_adi():
    with pytest.raises(NumericalError, match="DIVERGED_(ITS|MAX_IT)"):
        run_adi(setup_of(*case("cauchy"), method="adi", petsc_options=ONE_STEP))


def test_an_unknown_solver_is_an_error():
    with pytest.raises(NumericalError, match="could not set up"):
        predicted(pc_type="nonesuch")


def test_the_environment_reaches_the_solver_on_every_rank(mpirun):
    options = " ".join(f"-fem_dot_u_{key} {value}" for key, value in ONE_STEP.items())
    run = mpirun(2, RANKS, "diverge", env={**os.environ, "PETSC_OPTIONS": options})
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("(cg, jacobi) failed with DIVERGED") == 2
