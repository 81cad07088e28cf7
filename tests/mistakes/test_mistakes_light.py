"""Mistakes with optodes, in recordings of one run or several, and in a single image from a recording."""

import json
from dataclasses import replace

import numpy as np
import pytest
from mistakes_cases import advised, case_file, head, named, recorded, replugged

from fem_dot import cli
from fem_dot.case import load_case
from fem_dot.case.study import load_study
from fem_dot.errors import Mistake
from fem_dot.instruments.mistakes.search import Samples, find_mistakes
from fem_dot.instruments.mistakes.verdict import with_mistakes

SWAP = [0, 1, 6, 3, 4, 5, 2, 7, 8, 9]
ONSETS = {"left": [10.0, 55], "right": [32.0, 76]}


def crossed(data):
    return replace(data, wavelength_nm=data.wavelength_nm[::-1])


def reviewed(data, time, light):
    samples = Samples(light, time, np.ones(len(time), bool), blood=True)
    return named(find_mistakes(replace(data, amplitude=np.median(light, axis=0)), None, samples).mistakes)


@pytest.mark.parametrize("seed", range(6))
def test_a_swap_is_named_on_any_head_and_a_sound_one_is_not_accused(seed):
    (data, time, light), kind, order = head(seed), ("source", "detector")[seed % 2], np.arange(10)
    pair = np.sort(np.random.default_rng(seed).choice(10, 2, replace=False))
    order[pair] = pair[::-1]
    assert not reviewed(data, time, light)
    assert reviewed(replugged(data, f"{kind}s", order), time, light) == [
        ("swapped", *(f"{kind} {k + 1}" for k in pair))
    ]


@pytest.mark.parametrize(
    ("mistaken", "found"),
    [
        (lambda data: replugged(data, "detectors", SWAP), ("swapped", "detector 3", "detector 7")),
        (lambda data: replugged(data, "sources", np.roll(np.arange(10), 1)), ("shifted",)),
        (lambda data: replugged(data, "detectors", np.arange(10)[::-1]), ("mirrored",)),
        (crossed, ("wavelengths",)),
    ],
    ids=["swapped", "shifted", "mirrored", "wavelengths"],
)
def test_the_advice_restores_the_true_probe(tmp_path, mistaken, found):
    data, time, light = head(10)
    tables = recorded(tmp_path, mistaken(data), time, light)
    assert named(notes := load_study(case_file(tmp_path, tables)).notes) == [found]
    study = load_study(case_file(tmp_path, tables, advised(notes)))
    assert not named(study.notes) and np.allclose(study.readings.series, light)
    for kind in ("sources", "detectors"):
        assert np.allclose(getattr(study.problem.data, kind).positions, getattr(data, kind).positions)


def test_movements_do_not_hide_the_pulse_and_slow_waves_of_hbr_accuse_nobody():
    data, time, light = head(11)
    walk = np.cumsum(np.random.default_rng(0).normal(0, 0.003, (len(time), light.shape[1] // 2)), axis=0)
    assert reviewed(crossed(data), time, light * np.exp(np.tile(walk, 2))) == [("wavelengths",)]
    cuff = np.outer(np.sin(time / 3), np.where(data.wavelength_nm < 800, 0.1, 0.05))
    assert not reviewed(data, time, light * np.exp(cuff))


def runs(folder, first, second):
    recorded(folder, *first, name="a.snirf", **ONSETS)
    tables = recorded(folder, *second, name="b.snirf", **ONSETS)
    return case_file(folder, tables, {"data": {"file": ["a.snirf", "b.snirf"], "stimulus": [*ONSETS]}})


def test_each_run_of_a_study_is_judged_by_itself(tmp_path):
    data, time, light = head(12)
    # In the second run two detectors have each other's cables, a frame is wild, and others are lost.
    other = head(13, cables=SWAP)[2] * np.where(np.arange(400) == 50, 3, 1)[:, None]
    kept = np.delete(np.arange(400), np.s_[200:206])
    study = load_study(runs(tmp_path, (data, time, light), (data, time[kept], other[kept])))
    assert named(study.notes) == [("gap",), ("frames",), ("swapped", "detector 3", "detector 7")]
    gap, frames, swap = (each for each in study.notes if isinstance(each, Mistake))
    assert all(each.startswith(f"{tmp_path / 'b.snirf'}: ") for each in (gap, frames, swap))
    assert "6 frames" in gap and "frame 50 " in frames and "image these apart" in swap
    assert study.timing.left_out_by_run == [[], [(12.5, 12.5)]]
    assert not any("D3 " in name or "D7 " in name for name in study.readings.names)


def test_a_mistake_of_all_runs_is_named_once_and_withholds_every_conditions_verdict(tmp_path, capsys):
    data, time, light = head(14)
    path = runs(tmp_path, (crossed(data), time, light), (crossed(data), time, head(15)[2]))
    assert cli.main(["series", str(path), "-o", str(tmp_path / "out"), "--no-plot"]) == 0
    assert capsys.readouterr().out.startswith("no verdict: the data look mistaken (wavelengths)")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    (mistake,) = summary["mistakes"]
    assert "a.snirf, " in mistake["message"] and "apart" not in mistake["message"]
    assert all(
        each["ambiguous"] and "no verdict" in each["verdict"] for each in summary["conditions"].values()
    )


def test_rejected_times_are_left_out_and_are_no_mistake(tmp_path):
    study = load_study(case_file(tmp_path, recorded(tmp_path, *head(16), BAD_motion=np.arange(20.0, 50, 5))))
    assert not named(study.notes) and study.timing.left_out_by_run == [[(20, 49.75)]]


def test_a_single_image_is_made_without_bad_frames_and_stuck_detectors(tmp_path):
    data, time, light = head(17)
    spoilt = np.where(stuck := data.links[:, 1] == 4, light[0], light)
    spoilt[300], spoilt[310:314] = 5 * spoilt[300], 0
    spans = {
        "data": {"baseline": [0, 50], "window": [60, 90], "wavelength_nm": 760},
        "mua": {"background": "fit"},
    }
    tables = recorded(tmp_path, data, time, spoilt), spans, {"musp": {"background": 1.0, "known": True}}
    found = load_case(case_file(tmp_path, *tables)).problem.data
    assert named(found.origin.notes) == [("frames",), ("frames",), ("stuck", "detector 5")]
    assert len(found.links) == np.sum(~stuck) / 2
    assert found.amplitude == pytest.approx(found.reference_amplitude, rel=0.002)


@pytest.mark.parametrize(
    ("distortion", "value", "lost", "ambiguous"),
    [(20, 2.0, True, False), (150, 2.0, False, True), (20, 0.1, True, True), (20, 0.1, False, False)],
)
def test_a_distorted_response_or_one_that_lost_its_sensors_is_ambiguous(distortion, value, lost, ambiguous):
    summary = {
        "warnings": [Mistake("D1 looks detached", "detached", ["detector 1"])] * lost,
        "model_error": {"signal": {"amplitude": distortion}},
        "regions": [{"values": {"HbO": value}, "std": {"HbO": 0.3}}],
        "detected": True,
        "ambiguous": False,
    }
    with_mistakes(summary)
    assert summary["ambiguous"] == ambiguous
