"""The same answers, and the same refusals, on any number of ranks."""

import pickle
import re

import maths_ranks
import numpy as np
import pytest
from maths_cases import SELF
from maths_guards import guards


@pytest.fixture
def on_ranks(mpirun, tmp_path):
    def run(ranks, job):
        # With `-m mpi4py` an error on one rank ends the others, which would otherwise hang.
        process = mpirun(ranks, "-m", "mpi4py", maths_ranks.__file__, job, tmp_path / "result")
        assert process.returncode == 0, process.stderr
        return pickle.loads((tmp_path / "result").read_bytes())

    return run


@pytest.mark.parametrize(("ranks", "job"), [(2, "two"), (3, "three"), (8, "eight")])
def test_results_are_those_of_one_rank(on_ranks, ranks, job):
    serial, parallel = getattr(maths_ranks, job)(SELF), on_ranks(ranks, job)
    for name, arrays in serial.items():
        for number, (one, many) in enumerate(zip(arrays, parallel[name], strict=True)):
            assert np.abs(many - one).max() < 1e-8 * np.abs(one).max(), (name, number)


def test_reduced_bases_are_those_of_one_rank(on_ranks):
    serial, parallel = maths_ranks.nearby(SELF), on_ranks(2, "nearby")
    for name, (data, jacobians, counts) in parallel.items():
        assert counts[1] == counts[-2], name
        # The bases are stored in single precision.
        assert np.abs(data - serial[name][0]).max() < 1e-6 * np.abs(data[2] - data[0]).max(), name
        assert np.abs(jacobians - serial[name][1]).max() < 1e-6 * np.abs(jacobians).max(), name


def test_every_rank_refuses_bad_input_alike(on_ranks):
    first, second = on_ranks(2, "refusals")
    assert first == second
    for name, (*_, pattern) in guards(SELF).items():
        assert re.search(pattern, first[name]), name
