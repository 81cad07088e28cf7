"""The command recovers some of the benchmarks' own cases, which are simulated with quadratic elements."""

import json

import own_cases
import pytest

from fem_dot import cli

LIMITS = {
    "example-3-eight": (0.03, 0.5),
    "ring-100mhz": (1.0, 0.85),
    "everything-alone": (2.0, 0.8),
}
"""These are the largest position error and the least Dice. The cells are 0.05 wide, or 3 mm in a ring."""


def summary_of(name, folder):
    case = own_cases.simulated(name, folder, quick=True) / "case.toml"
    assert cli.main(["reconstruct", str(case), "-o", str(folder / "out"), "--no-plot"]) == 0
    return json.loads((folder / "out" / "summary.json").read_text())


@pytest.mark.parametrize("name", LIMITS)
def test_every_inclusion_of_both_coefficients_is_found_and_no_other(name, tmp_path):
    summary, (position, dice) = summary_of(name, tmp_path), LIMITS[name]
    assert summary["detected"] and len(summary["comparison"]) == 2
    for scores in summary["comparison"].values():
        assert scores["found"] == scores["true"] > 0
        assert scores["position_error"] < position and scores["dice"] > dice


def test_an_imperfect_body_without_inclusions_shows_none(tmp_path):
    summary = summary_of("nothing-alone", tmp_path)
    assert not summary["detected"] and summary["inclusions"] == []
    assert summary["model_error"]["position"]["amplitude"] > 0
