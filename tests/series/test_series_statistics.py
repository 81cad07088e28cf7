"""The cleaning, the evidence and the test of a response, on arrays whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sparse
from mpi4py import MPI
from series_cases import grid_probe, resting_light

from fem_dot import InputError
from fem_dot.algebra.tiles import WIDTH, Tiles
from fem_dot.instruments.errors.base import Family
from fem_dot.io.optical.snirf import read_recording
from fem_dot.io.optical.snirf_writer import write_snirf
from fem_dot.methods.series import estimator, haemoglobin, hyperparameters, response, tissues
from fem_dot.methods.series.frames import Frames
from fem_dot.methods.series.response import Scorer
from fem_dot.methods.series.screening import screen
from fem_dot.methods.series.variances import Term
from fem_dot.synthetic import recordings


def test_unusable_channels_are_left_out_by_name(tmp_path):
    random, data = np.random.default_rng(0), grid_probe(5, 4, longest=70)
    series = resting_light(data, 60, random)
    distances = np.linalg.norm(
        data.sources.positions[data.links[:, 0]] - data.detectors.positions[data.links[:, 1]], axis=1
    )
    write_snirf(tmp_path / "a.snirf", grid_probe(2, 2), np.arange(60.0), series[:, :8], {})
    recording = read_recording(tmp_path / "a.snirf")
    names = [[str(k + 1) for k in range(10)]] * 2
    probe = type(recording.probe)(data.sources, data.detectors, *names)
    recording = replace(recording, probe=probe, links=data.links, wavelength_nm=data.wavelength_nm)
    every = np.arange(len(distances))
    assert len(screen(replace(recording, series=series), every)[0]) == len(every)
    leak, dark = int(distances.argmax()), data.links[:, 1] == 2
    series += 3e-5 * (1 + 0.02 * random.standard_normal(series.shape))
    series[:, dark] = np.abs(random.normal(0, 1e-7, (60, dark.sum())))
    series[:, 0] = np.minimum(series[:, 0], np.median(series[:, 0]))
    series[:, leak] *= 1e3
    kept, notes = screen(replace(recording, series=series), every)
    text = " ".join(notes)
    assert "detector 3 is dark" in text and "saturated or stuck (S1-D1 at 760 nm)" in text
    assert "no brighter than the dark level" in text and "1 channel is left out as too bright" in text
    assert distances[kept].max() < 45 and {*every[(distances < 30) & ~dark]} - {*kept} == {0}


def drawn(random, frames, variance, slip):
    """Return the budget of frames with two fields, an error and an erratic channel, and the truth."""
    channels, loadings = 120, np.repeat([[1.0, 2.0], [2.0, 1.0]], 60, axis=0)
    columns, slips = np.tile(random.normal(size=(60, 25)), (2, 1)), random.normal(size=(channels, 6))
    truth = random.multivariate_normal([0, 0], variance, (25, frames))
    values = (
        np.einsum("cp,ptf,cf->tc", columns, truth, loadings)
        + slip * random.normal(size=(frames, 6)) @ slips.T
    )
    values += 0.5 * random.normal(size=values.shape) * np.where(np.arange(channels) == 7, 20, 1)
    given = Frames(
        time=np.arange(frames),
        values=values,
        reference=values[0],
        noise=np.ones(channels),
        baseline=None,
        spikes=0,
    )
    families = [
        Family("slip", "", "", columns=slips),
        Family("absent", "", "", columns=random.normal(size=(channels, 6))),
    ]
    term = Term("image", loadings, Tiles.of(columns))
    found = hyperparameters.estimate(
        MPI.COMM_SELF,
        given,
        columns[:, :2],
        [term],
        families,
        lambda size: Family("signal", "", "", scatter=size / 100),
        {"signal": 0},
        stated=False,
    )
    return found, term, values, truth


def test_pruning_drops_the_rows_of_a_tile_that_are_negligible_beside_their_own_norm():
    matrix = np.ones((3, 2 * WIDTH), np.float32)
    matrix[0, :WIDTH], matrix[1, WIDTH:], matrix[2] = 1e-7, 1e-5, 1e-20
    pruned = Tiles.of(matrix).pruned()
    assert [tile.rows.tolist() for tile in pruned.tiles] == [[1, 2], [0, 1, 2]]
    assert pruned @ np.ones(2 * WIDTH) == pytest.approx(matrix.sum(axis=1), rel=1e-6, abs=0)


def test_the_evidence_finds_the_variances_and_the_deviations_are_honest():
    variance = np.array([[1.0, -0.25], [-0.25, 0.1]]) / 100
    found, term, values, truth = drawn(np.random.default_rng(0), 150, variance, 2.0)
    named = {each.name: value for each, value in found.variances.items()}
    assert named["image"] == pytest.approx(variance, rel=0.2)
    assert named["absent"][0, 0] < 1e-3 and found.independent_frames == pytest.approx(150, rel=0.1)
    assert named["slip"][0, 0] == pytest.approx(4, rel=0.2) and np.median(found.noise) == pytest.approx(
        0.5, rel=0.05
    )
    assert np.flatnonzero(found.erratic).tolist() == [7] and found.margin > 2 * hyperparameters.SIGNIFICANT
    solved = estimator.solve(MPI.COMM_SELF, found, {term: np.ones(25, bool)})
    errors = solved.gain @ values.T - truth.transpose(2, 0, 1)
    deviations, seen = solved.deviations(sparse.eye_array(25, format="csr"))
    assert np.std(errors / deviations[..., None]) == pytest.approx(1, abs=0.1) and seen.min() > 0.5


@pytest.mark.parametrize("seed", range(3))
def test_a_focal_activation_is_not_taken_for_its_own_distortion(seed):
    random, places = np.random.default_rng(seed), np.arange(240.0)[:, None]
    columns = np.exp(-(((places - places[::4].T) / 4) ** 2) / 2)
    gains, spot = 1 + 0.15 * random.normal(size=240), random.integers(10, 50)
    values = np.outer(np.hanning(20), 300 * gains * columns[:, spot]) + random.normal(size=(20, 240))
    given = Frames(
        time=np.arange(20), values=values, reference=values[0], noise=np.ones(240), baseline=None, spikes=0
    )
    term = Term("image", np.ones((240, 1)), Tiles.of(columns))
    found = hyperparameters.estimate(
        MPI.COMM_SELF,
        given,
        places,
        [term],
        [],
        lambda size: Family("signal", "%", "", scatter=size / 100),
        {},
        stated=True,
        typical=lambda family: 10,
    )
    (distortion,) = (np.sqrt(value[0, 0]) for each, value in found.variances.items() if each.name == "signal")
    image = estimator.solve(MPI.COMM_SELF, found, {term: np.ones(60, bool)}).gain[0] @ values[10]
    assert 7 < distortion < 30 and image.argmax() == spot
    assert image[spot - 2 : spot + 3].sum() == pytest.approx(300, rel=1 / 3)


@pytest.mark.parametrize("strength", [0, 1])
def test_the_margin_holds_when_erratic_channels_outlast_the_rounds(strength, monkeypatch):
    monkeypatch.setattr(hyperparameters, "ROUNDS", 1)
    found = drawn(np.random.default_rng(2), 60, strength * np.eye(2) / 100, 2.0)[0]
    assert found.erratic.any()
    assert found.margin > hyperparameters.SIGNIFICANT if strength else abs(found.margin) < 2


def test_frames_without_a_signal_have_no_evidence_for_one_but_stay_ready_for_it():
    found, term, *_ = drawn(np.random.default_rng(1), 60, np.zeros((2, 2)), 2.0)
    assert found.margin < 4
    signal = (term.columns @ np.eye(25)[3]) * term.loadings[:, 0]
    solved = estimator.solve(MPI.COMM_SELF, found, {term: np.ones(25, bool)})
    assert (solved.gain[0] @ signal).argmax() == 3


def test_wandering_blood_is_rarely_a_response_and_a_weak_response_is_one(monkeypatch):
    """The onsets are evenly spaced, which random onsets alone would take for a response too often."""
    monkeypatch.setattr(response, "DRAWS", 99)
    random, time = np.random.default_rng(0), np.arange(330.0)
    onsets, course = recordings.task(time, 31, random)
    starts = np.rint(onsets).astype(int) - 4
    p_values = [
        Scorer(recordings.wandering(time, 3, 12, random), 30).test(starts).p_value() for _ in range(24)
    ]
    # Honest values are uniform, so the mean of these has a deviation of 0.06 about a half.
    assert np.mean(p_values) > 0.38
    courses = recordings.wandering(time, 2, 12, random)
    courses[:, 5] += 3 * course
    assert Scorer(courses, 30).test(starts).p_value() <= 0.01


def test_haemoglobin_and_the_tissues_have_their_published_values():
    spectra = haemoglobin.extinction([760, 798, 850])
    assert spectra["HbO"][798] == pytest.approx(spectra["HbR"][798], rel=0.04), "the isosbestic point"
    # One millimole a litre of HbO absorbs 0.244 a millimetre at 850 nm.
    assert 1e3 * spectra["HbO"][850] == pytest.approx(0.2436, rel=1e-3)
    assert spectra["HbR"][760] / spectra["HbO"][760] == pytest.approx(1548.52 / 586, rel=0.01)
    with pytest.raises(InputError, match="not 1064 nm"):
        haemoglobin.extinction([1064])
    values = tissues.backgrounds(tissues.layered(np.array([0.0, 7.5, 20.0]), 10), [850])
    assert values["mua"] == pytest.approx([0.019, 0.0139, 0.0192]) and values["musp"] == pytest.approx(
        [0.64, 0.84, 0.6726]
    )
