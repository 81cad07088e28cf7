"""The commands, from files to files, and how they fail alone and under MPI."""

import json
import re
import subprocess
import sys
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest

from fem_dot import cli, load_case
from fem_dot.case import schema
from fem_dot.cli import progress
from fem_dot.compare import compare, painted
from fem_dot.examples import paper_example
from fem_dot.geometry.distribute import nodal_function
from fem_dot.geometry.inclusions import Inclusion
from fem_dot.meshes import rectangle
from fem_dot.result import Result
from fem_dot.runtime.threads import limit_threads

ROOT = Path(__file__).parents[1]


def coarse(kind, folder, *changes):
    """One of the demos' cases, on a mesh that takes a moment."""
    text = (ROOT / "demos" / "cases" / f"{kind}.toml").read_text()
    text = text.replace("[60, 60]", "[20, 20]").replace("size = 1.5", "size = 4").replace("0.004", "0.01")
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    (folder / "médium 1.toml").write_text(text, encoding="utf-8")
    return folder / "médium 1.toml"


def run(*arguments):
    return cli.main([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    assert run("simulate", coarse("cauchy", folder), "-o", folder / "data") == 0
    return folder / "data" / "case.toml"


@pytest.mark.parametrize(("kind", "reach"), [("cauchy", 0.05), ("optodes", 4), ("electrodes", 0.01)])
def test_simulate_check_and_reconstruct(tmp_path, capsys, kind, reach):
    case, out = tmp_path / "data" / "case.toml", tmp_path / "out"
    assert run("simulate", coarse(kind, tmp_path), "-o", case.parent) == 0
    assert "inclusions" not in case.read_text()
    assert run("check", case) == 0
    assert f"data: {kind}" in capsys.readouterr().out
    assert run("reconstruct", case, "-o", out, "--no-plot") == 0
    assert "inclusions detected" in capsys.readouterr().out
    assert {path.name for path in out.iterdir()} == {"result.vtu", "summary.json", "fit.csv"}
    comparison = json.loads((out / "summary.json").read_text())["comparison"]
    assert max(figures["position_error"] for figures in comparison.values()) < reach


def test_an_interrupted_run_resumes_from_its_folder(tmp_path, simulated, capsys, monkeypatch):
    def interrupt(line):
        if line.startswith("step"):
            raise KeyboardInterrupt

    arguments = "reconstruct", simulated, "-o", tmp_path, "--no-plot"
    with monkeypatch.context() as patch:
        patch.setattr(progress, "plain", interrupt)
        assert run(*arguments) == 130
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.npz"]
    assert run(*arguments, "--resume") == 0
    assert "resuming after step 1" in capsys.readouterr().err
    assert not (tmp_path / "checkpoint.npz").exists()


def test_the_seed_sets_the_noise(tmp_path, simulated):
    def values(*options):
        assert run("simulate", coarse("cauchy", tmp_path), "-o", tmp_path / "data", *options) == 0
        return load_case(tmp_path / "data" / "case.toml").problem.data.value.reshape(8, -1)

    first, other = values(), values("--seed", 5)
    assert (tmp_path / "data" / "boundary.csv").read_text() != (simulated.parent / "boundary.csv").read_text()
    np.testing.assert_array_equal(first.ravel(), load_case(simulated).problem.data.value)
    spread = np.std((first - other) / np.abs(first).max(axis=1, keepdims=True))
    assert spread == pytest.approx(0.002 * np.sqrt(2), rel=0.15)


def test_simulating_on_a_mesh_file_carries_a_layered_background_to_the_finer_mesh(tmp_path):
    def values(refine):
        (tmp_path / "layers.toml").write_text(
            f"[mesh]\nfile = '{ROOT / 'meshes' / 'layered_disc.msh'}'\n"
            "[sigma]\nbackground = {1 = 1, 2 = 3}\nbounds = [0.1, 10]\n"
            "[mu]\nbackground = 0.001\nknown = true\n"
            f"[simulation]\nfluxes = [[0, 1, 0]]\nrefine = {refine}\n"
        )
        assert run("simulate", tmp_path / "layers.toml", "-o", tmp_path / "data") == 0
        return load_case(tmp_path / "data" / "case.toml").problem.data.value

    same, finer = values(1), values(2)
    assert 0 < np.abs(same - finer).max() < 1e-3 * np.abs(same).max()


def test_simulate_overwrites_neither_its_input_nor_measured_data(tmp_path, simulated, capsys):
    (tmp_path / "boundary.csv").write_text("measured")
    assert run("simulate", coarse("cauchy", tmp_path), "-o", tmp_path) == 2
    assert (tmp_path / "boundary.csv").read_text() == "measured"
    assert run("simulate", simulated, "-o", simulated.parent) == 2
    assert capsys.readouterr().err.count("would overwrite") == 2


def test_an_unwritable_folder_is_found_before_solving(tmp_path, simulated, capsys):
    (tmp_path / "file").write_text("")
    assert run("reconstruct", simulated, "-o", tmp_path / "file" / "out") == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert "cannot be written" in message


def test_example_compares_with_the_truth(tmp_path, capsys):
    options = "--cells", 20, "--fluxes", 4, "--noise", 0.001, "--no-plot"
    assert run("example", "2.1", "-o", tmp_path, *options) == 0
    assert float(re.search(r"position error (\S+), Dice", capsys.readouterr().out)[1]) < 0.05


def test_an_example_agrees_with_an_independent_simulation(shared):
    ours = paper_example("3", cells=40).problem.data
    theirs = load_case(shared / "cases" / "example-3-exact" / "case.toml").problem.data
    order = np.lexsort(ours.points.round(6).T[::-1])
    np.testing.assert_allclose(ours.flux[order], theirs.flux, atol=1e-8)
    np.testing.assert_allclose(ours.value[order], theirs.value, atol=1e-3 * np.abs(theirs.value).max())


def test_comparison_of_a_shifted_square():
    background = nodal_function(rectangle((1, 1), (100, 100)), np.ones(101**2))
    true, found = (Inclusion("square", [x, 0.5], 0.405, 3.0) for x in (0.4, 0.5))
    blobs = [{"coefficient": "mu", "centre": found.centre, "value": 3.0}]
    result = Result(
        {"mu": painted(background, [found]), "background_mu": background}, {"inclusions": blobs}, {}
    )
    figures = compare(result, {"mu": [true]})["mu"]
    assert (figures.position_error, figures.dice) == pytest.approx((0.1, 0.75), abs=0.02)
    wrong_sign = compare(result, {"mu": [Inclusion("square", [0.5, 0.5], 0.4, 0.5)]})["mu"]
    assert (wrong_sign.position_error, wrong_sign.dice) == (None, 0)


def test_bad_input_under_mpi_gives_one_message(tmp_path, simulated, mpirun):
    (tmp_path / "case.toml").write_text(simulated.read_text())
    (tmp_path / "truth.toml").write_text("# none")
    (tmp_path / "boundary.csv").write_text("experiment,x,y,flux,value\n1,0,0,1,oops\n")
    done = mpirun(2, "-m", "fem_dot", "reconstruct", tmp_path / "case.toml", "-o", tmp_path / "out")
    (message,) = done.stderr.splitlines()
    assert done.returncode == 2 and "boundary.csv, line 2" in message


def test_a_failure_on_one_rank_stops_the_others(mpirun):
    script = (
        "from mpi4py import MPI; from fem_dot import cli; from fem_dot.cli import commands\n"
        "world = MPI.COMM_WORLD; cli.entry.PATIENCE = 0.5\n"
        "commands.check = lambda path: 1 / 0 if world.rank else world.allreduce(1)\n"
        "raise SystemExit(cli.main(['check', 'case.toml']))"
    )
    done = mpirun(2, "-c", script)
    assert done.returncode != 0
    assert done.stderr.count("ZeroDivisionError") == 1 and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["--version"], 0, "fem-dot "),
        (["--help"], 0, "reconstruct"),
        (["plot", "nowhere"], 2, "nowhere"),
        (["check", "case.toml"], 2, "pip install"),
    ],
)
def test_without_dolfinx(arguments, status, words):
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['dolfinx', 'mpi4py', 'petsc4py']))\n"
        f"from fem_dot.cli import main; sys.exit(main({arguments}))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert done.returncode == status and words in done.stdout + done.stderr
    assert len(done.stderr.splitlines()) == (status != 0)


@pytest.mark.parametrize(
    ("given", "threads"),
    [
        ({}, None),
        ({"PMI_RANK": "0", "MPI_LOCALNRANKS": "4096"}, "1"),
        ({"PMIX_RANK": "3", "SLURM_CPUS_PER_TASK": "4"}, "4"),
        ({"PMI_RANK": "0", "OMP_NUM_THREADS": "7"}, None),
    ],
)
def test_threads_are_limited_only_under_mpi_and_never_against_the_user(given, threads):
    environment = dict(given)
    limit_threads(environment)
    assert environment.get("OPENBLAS_NUM_THREADS") == threads and given.items() <= environment.items()


def test_the_command_loads_without_numpy_so_that_the_thread_limit_can_act():
    script = "import sys, fem_dot.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], timeout=60).returncode == 0


def test_the_reference_names_every_key():
    page = (ROOT / "docs" / "case-file.md").read_text()
    tables = [table for name, table in vars(schema).items() if name.endswith("Table") and is_dataclass(table)]
    assert [key.name for table in tables for key in fields(table) if f"`{key.name}`" not in page] == []
