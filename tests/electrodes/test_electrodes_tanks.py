"""An imperfect instrument, the challenge's score, and the demos on measured data."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from electrodes_cases import COUNT, INSTRUMENT, tank
from mpi4py import MPI
from scipy.ndimage import gaussian_filter

import fem_dot
from fem_dot import tanks

DEMOS = Path(__file__).parents[2] / "demos"


def test_a_reference_reveals_currents_and_gains():
    random, everywhere = np.random.default_rng(0), np.eye(COUNT) - 1 / COUNT
    currents, gains = 1 + 0.03 * random.standard_normal(COUNT), 1 + 0.01 * random.standard_normal(COUNT)
    ideal = replace(INSTRUMENT, patterns=everywhere, noise=1e-5)
    potentials = fem_dot.simulate(tank(0.035, MPI.COMM_SELF), ideal, {"sigma": 1.0}, degree=1).voltages
    potentials -= potentials[np.arange(COUNT), INSTRUMENT.injections.argmin(axis=0), None]
    water = (potentials * currents[:, None] * gains) @ INSTRUMENT.patterns
    voltages = water + 1e-4 * random.standard_normal(water.shape)
    data = replace(INSTRUMENT, voltages=voltages, reference=water, contact_impedance=None, noise=None)
    sigma = fem_dot.Coefficient(0.7, (0.05, 20.0), fit=True)
    summary = fem_dot.reconstruct(fem_dot.Problem(tank(0.07, MPI.COMM_SELF), data, {"sigma": sigma})).summary
    assert not summary["detected"]
    assert summary["reference_misfit"] < 0.003
    assert np.std(summary["instrument"]["current_factors"] / currents) < 0.003
    assert np.std(summary["instrument"]["electrode_gains"] / gains) < 0.002


def test_direct_sampling_does_not_break_strong_contrasts_into_specks():
    objects = [
        fem_dot.Inclusion("disc", [0.15, -0.5], 0.4, 0.02),
        fem_dot.Inclusion("disc", [0.5, -0.05], 0.35, 50.0),
    ]
    fine, instrument = tank(0.04, MPI.COMM_SELF), replace(INSTRUMENT, noise=1e-5)
    data = fem_dot.simulate(fine, instrument, {"sigma": fem_dot.Phantom(1.0, objects)}, degree=1)
    water = fem_dot.simulate(fine, instrument, {"sigma": 1.0}, degree=1, seed=1)
    sigma = fem_dot.Coefficient(1.0, (0.01, 100.0))
    problem = fem_dot.Problem(
        tank(0.06, MPI.COMM_SELF), replace(data, reference=water.voltages), {"sigma": sigma}
    )
    found = fem_dot.reconstruct(problem, fem_dot.Settings(method="dsm")).summary["inclusions"]
    found.sort(key=lambda each: each["value"])
    assert [each["sign"] for each in found] == ["lower", "higher"]
    for each, true in zip(found, objects, strict=True):
        assert each["centre"] == pytest.approx(true.centre, abs=0.12)


def test_the_score_is_the_challenges_structural_similarity():
    truth = np.zeros((256, 256), int)
    truth[40:100, 50:120], truth[150:200, 130:170] = 1, 2
    image = np.roll(truth, (9, -14), (0, 1))

    def mean(values):
        blur = [gaussian_filter(v, 80, mode="constant", truncate=2) for v in (values, np.ones_like(values))]
        return blur[0] / blur[1]

    def similarity(a, b):
        spreads = (2 * (mean(a * b) - mean(a) * mean(b)) + 9e-4) / (
            mean(a * a) - mean(a) ** 2 + mean(b * b) - mean(b) ** 2 + 9e-4
        )
        return np.mean((2 * mean(a) * mean(b) + 1e-4) / (mean(a) ** 2 + mean(b) ** 2 + 1e-4) * spreads)

    expected = np.mean([similarity((truth == k) * 1.0, (image == k) * 1.0) for k in (1, 2)])
    assert tanks.score(truth, image) == pytest.approx(expected)
    assert tanks.score(truth, truth) == pytest.approx(1)


def test_the_ktc_demo_takes_withheld_voltages_and_outlives_a_damaged_file(shared, tmp_path):
    source = shared / "data" / "ktc2023"
    for name in ("ref.mat", "true1.mat"):
        shutil.copy(source / name, tmp_path / name.replace("1", "2"))
    variables = scipy.io.loadmat(source / "data1.mat", variable_names=["Inj", "Mpat", "Uel"])
    voltages = variables["Uel"].reshape(76, 31).copy()
    voltages[:, :12] = voltages[variables["Inj"][:12].any(axis=0)] = np.nan
    withheld = {"Inj": variables["Inj"], "Mpat": variables["Mpat"], "Uel": voltages.reshape(-1, 1)}
    scipy.io.savemat(tmp_path / "data2.mat", withheld)
    (tmp_path / "data1.mat").write_text("not a MATLAB file")
    output = tmp_path / "new" / "folder"
    command = [sys.executable, DEMOS / "ktc2023.py", tmp_path, output, "7"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 2 and "data1.mat" in done.stderr and "Traceback" not in done.stderr
    assert [path.name for path in output.iterdir()] == ["2.mat"]
    score = tanks.score(source / "true1.mat", scipy.io.loadmat(output / "2.mat")["reconstruction"])
    assert score > 0.85 and f"{score:.4f}" in done.stdout


def test_kit4_shows_the_ring_and_the_triangle_of_its_photograph(shared):
    folder = shared / "data" / "kit4"
    problem = tanks.problem(folder / "datamat_4_1.mat", folder / "datamat_1_0.mat", comm=MPI.COMM_SELF)
    found = fem_dot.reconstruct(problem, tanks.SETTINGS).summary["inclusions"]
    ring, triangle = sorted(found, key=lambda entry: entry["sign"])
    # Model-labelled from the photograph, whose perspective allows about 15 mm.
    assert (ring["sign"], triangle["sign"]) == ("higher", "lower")
    assert ring["centre"] == pytest.approx([-0.013, 0.09], abs=0.015)
    assert triangle["centre"] == pytest.approx([0.038, -0.033], abs=0.015)
