"""The demos of time of flight, fluorescence and a varying index, from `simulate` to the saved result."""

import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from fem_dot import cli
from fem_dot.errors import InputError
from fem_dot.plot import curves, fit

CASES = Path(__file__).parents[1] / "demos" / "cases"


def reconstructed(name, folder):
    """Run a demo, on a coarser mesh where it has a shape, and return its summary."""
    text = (CASES / f"{name}.toml").read_text().replace("cell_size = 1.5", "cell_size = 2.0")
    text = text.replace('"../', f'"{CASES}/../').replace('"ring.csv', f'"{CASES}/ring.csv')
    (folder / "demo.toml").write_text(text)
    assert cli.main(["simulate", str(folder / "demo.toml"), "-o", str(folder / "data")]) == 0
    assert (
        cli.main(["reconstruct", str(folder / "data/case.toml"), "-o", str(folder / "out"), "--no-plot"]) == 0
    )
    return json.loads((folder / "out/summary.json").read_text())


@pytest.fixture(scope="module")
def timed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("curves")
    return folder / "out", reconstructed("curves", folder)


def test_simulated_curves_give_the_bulk_and_both_inclusions(timed):
    summary = timed[1]
    assert summary["backgrounds"] == pytest.approx({"mua": 0.01, "musp": 1.0}, rel=0.05)
    assert [figures["position_error"] < 2 for figures in summary["comparison"].values()] == [True, True]


def test_no_simulated_light_arrives_before_it_can(timed):
    table = np.loadtxt(timed[0].parent / "data/measurements.csv", delimiter=",", skiprows=1)
    across = table[(table[:, 0] - table[:, 1]) % 10 == 5]
    assert across[across[:, 2] < 1300, 3].max() < 20 and across[:, 3].max() > 30_000


def test_the_figure_shows_the_curves_with_their_fit_and_response(timed, monkeypatch):
    drawn: list[Figure] = []
    monkeypatch.setattr(fit, "save_figure", lambda figure, path: drawn.append(figure))
    fit.draw_fit(*timed)
    panels = [axes for axes in drawn[0].axes if axes.get_yscale() == "log"]
    peaks = []
    for axes in panels:
        (time, measured), (_, fitted), (_, response) = (line.get_data() for line in axes.lines)
        assert np.abs(fitted - measured).max() < 0.04 * measured.max()
        assert time[response.argmax()] == pytest.approx(1.08, abs=0.05)
        peaks.append(time[measured.argmax()])
    assert len(peaks) == 4 and 1.08 <= peaks[0] < peaks[1] < peaks[2]


@pytest.mark.parametrize("text", ["", "source,detector\n1,1\n", "source,detector,time_ps,measured,fitted\n"])
def test_a_damaged_table_of_curves_is_named(tmp_path, text):
    (tmp_path / "fit_curves.csv").write_text(text)
    with pytest.raises(InputError, match="fit_curves.csv: not the table"):
        curves.read_curves(tmp_path / "fit_curves.csv")


def test_simulated_fluorescence_gives_the_yield(tmp_path):
    summary = reconstructed("fluorescence", tmp_path)
    assert (
        summary["instrument"]["lifetime_ns"] == 0.6 and summary["unknowns"]["fluorophore"]["unit"] == "1/mm"
    )
    assert summary["backgrounds"]["fluorophore"] == pytest.approx(1e-4, rel=0.1)
    assert len(summary["inclusions"]) == 2 and summary["comparison"]["fluorophore"]["position_error"] < 2


def test_a_simulated_case_keeps_its_index_for_each_region(tmp_path):
    summary = reconstructed("index", tmp_path)
    assert [blob["coefficient"] for blob in summary["inclusions"]] == ["mua"]
    assert summary["comparison"]["mua"]["position_error"] < 2 and summary["chi_squared"] < 1.5
