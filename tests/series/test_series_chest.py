"""A simulated chest from its file to its film: frames, files, live use, resuming, ranks and pictures."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from series_cases import case_file, imaged, simulated

import fem_dot
from fem_dot import InputError
from fem_dot.case.study import load_study
from fem_dot.cli import commands
from fem_dot.instruments.mistakes import verdict
from fem_dot.io.results import film as files
from fem_dot.methods.series import fitting, regions
from fem_dot.output import film

LUNGS = [[-75, -5], [80, -15]]


@pytest.fixture(scope="module")
def chest(tmp_path_factory):
    """The imaged chest has another depth, other electrodes and coarser cells than the simulated one."""
    folder = tmp_path_factory.mktemp("chest")
    changed = {"mesh": {"cell_size": 14}, "electrodes": {"width": 20, "first_angle_deg": 92}}
    data = simulated(folder, "chest", simulation={"duration": 12}, data={"frame_rate": 5}, **changed)["data"]
    tables = {"data": data, "mesh": {"shape": "chest", "size": [320, 215], "cell_size": 20, "edge_size": 8}}
    return folder, tables, *imaged(folder, tables)


def test_two_lungs_fill_and_empty_together(chest):
    folder, _, _, series = chest
    regions, picture = series.summary["regions"], series.summary["series"]["image"]
    assert np.abs(np.subtract([each["centre"] for each in regions], LUNGS)).max() < 10
    assert picture == {"kind": "tidal", "breaths": 2, "period": pytest.approx(4)}
    assert series.field("image_sigma").min() == pytest.approx(-0.2, rel=0.25)
    time, *courses = np.loadtxt(folder / "result" / "result_regions.csv", delimiter=",", skiprows=1).T
    assert np.corrcoef(courses, -(np.sin(np.pi * time / 4) ** 2)).min() > 0.99


def test_the_measures_the_breaths_and_the_pixels_are_written(chest):
    folder, _, _, series = chest
    lungs = series.summary["ventilation"]
    assert [each["lung"] for each in series.summary["regions"]] == ["right", "left"]
    # The lungs' changes times their areas are as 0.63 to 0.37.
    assert lungs["right"] == pytest.approx(0.63, abs=0.04) and 0.5 < lungs["centre_of_ventilation"] < 0.58
    assert lungs["rate_per_minute"] == pytest.approx(15) and lungs["back"] > 0.55
    breaths = np.genfromtxt(folder / "result" / "breaths.csv", delimiter=",", names=True)
    assert breaths["end_inspiration"].tolist() == [6, 10] and breaths["start"].tolist() == [4, 8]
    assert breaths["right"] == pytest.approx(lungs["right"], abs=0.01)
    # A Draeger frame has 4,358 bytes: the time in days, four more, and then the pixels.
    layout = {"names": ["days", "pixels"], "formats": ["<f8", "(32,32)<f4"], "offsets": [0, 12]}
    frames = np.fromfile(folder / "result" / "result_pixels.bin", np.dtype(layout | {"itemsize": 4358}))
    tidal = frames["pixels"][30] - frames["pixels"][20]
    assert 86_400 * frames["days"] == pytest.approx(series.time) and not tidal[0, 0]
    assert tidal.sum() == pytest.approx(lungs["tidal_change"], rel=0.03)
    assert np.unravel_index(tidal.argmax(), tidal.shape) == pytest.approx((16, 8), abs=1)


@pytest.mark.parametrize(("scatter", "ambiguous"), [(0, False), (1, True)])
def test_changes_that_no_image_explains_are_not_called_nothing(chest, tmp_path, scatter, ambiguous):
    tables, random = chest[1], np.random.default_rng(0)
    readings = np.loadtxt(tables["data"]["file"], delimiter=",")
    levels = readings.mean(axis=1, keepdims=True)
    changes = scatter * random.normal(size=levels.shape) * (readings - levels)
    np.savetxt(tmp_path / "a.csv", levels * random.normal(1, 3e-4, readings.shape) + changes, delimiter=",")
    summary = imaged(tmp_path, tables | {"data": tables["data"] | {"file": "a.csv"}})[1].summary
    assert not summary["detected"] and summary["ambiguous"] == ambiguous
    assert ("no image explains" in " ".join(summary["warnings"])) == ambiguous


def test_a_recording_is_ambiguous_if_its_own_distortion_is_too_large(chest, monkeypatch):
    summary = dict(chest[3].summary)
    assert not summary["ambiguous"]
    monkeypatch.setattr(verdict, "MOST_DISTORTION", summary["model_error"]["signal"]["amplitude"] / 2)
    verdict.with_mistakes(summary)
    assert summary["ambiguous"]


def test_a_step_of_peep_and_a_distant_reference_stay_out_of_the_tidal_image(chest, tmp_path):
    _, tables, imager, series = chest
    readings = np.tile(np.loadtxt(tables["data"]["file"], delimiter=",").T, (2, 1))
    # The same lungs seen from the opposite electrode stand for a change of another shape.
    names = imager.study.readings.names
    turned = ["-".join(str((int(k) + 7) % 16 + 1) for k in name.split("-")) for name in names]
    peep = 3 * (readings[10] / readings[0] - 1)[[names.index(name) for name in turned]]
    np.savetxt(tmp_path / "low.csv", readings[:1] * (1 - 2 * peep))
    np.savetxt(tmp_path / "steps.csv", readings * (1 + np.outer(np.arange(120) > 65, peep)))
    data = {"file": "steps.csv", "reference": "low.csv", "frame_rate": 5}
    stepped = imaged(tmp_path, tables | {"data": data})[1]
    lungs, tidal = stepped.summary["ventilation"], series.field("image_sigma")
    assert (lungs["breaths"], lungs["steady_breaths"], len(stepped.summary["regions"])) == (5, 4, 2)
    assert np.abs(stepped.field("image_sigma") - tidal).max() < 0.15 * np.abs(tidal).max()
    assert np.median(stepped.field("std_sigma") / series.field("std_sigma")) < 1.5
    assert lungs["end_expiratory_change"] == pytest.approx(3 * lungs["tidal_change"], rel=0.15)
    assert stepped.points[stepped.field("end_expiratory_sigma").argmin(), 0] > 50


@pytest.mark.parametrize(("weaker", "apart"), [(0.2, 75), (1, 42)])
def test_unequal_or_merging_lungs_are_two_regions(chest, weaker, apart):
    imager = chest[2]
    right, left = (np.exp(-np.sum((imager.points - [x, 0, 0]) ** 2, axis=1) / 50**2) for x in (-apart, apart))
    found = regions.regions_of(imager, "", -0.2 * (right + weaker * left)[None], None)[0]
    assert {each["lung"]: each["centre"][0] > 0 for each in found} == {"right": False, "left": True}


def test_pyvista_opens_the_frames_as_a_time_series(chest):
    import pyvista

    folder, _, _, series = chest
    reader = pyvista.get_reader(folder / "result" / "result.xdmf")
    assert reader.time_values == pytest.approx(series.time)
    reader.set_active_time_point(10)
    grid = reader.read()
    assert np.array_equal(grid["sigma"], series.field("sigma")[10]) and grid["sigma"].min() < -0.05
    assert np.array_equal(grid["std_sigma"], series.field("std_sigma")) and grid.n_cells == len(series.cells)


def test_a_live_frame_gives_the_stored_image(chest):
    _, tables, imager, series = chest
    readings = np.loadtxt(tables["data"]["file"], delimiter=",")[:, 10]
    order = np.lexsort(imager.points.T), np.lexsort(series.points.T)
    assert imager(readings)["sigma"][order[0]] == pytest.approx(series.field("sigma", 10)[order[1]], abs=1e-5)
    with pytest.raises(InputError, match="must hold 208 readings"):
        imager(readings[1:])


def test_a_refined_frame_shows_the_lungs_with_the_nonlinear_model(chest, capsys):
    folder, tables, *_ = chest
    tables = tables | {"data": tables["data"] | {"baseline": [0, 0]}, "solver": {"max_iterations": 1}}
    options = {"method": None, "prior": "smooth", "plot": False, "resume": False}
    with pytest.raises(InputError, match="--refine is 99"):
        commands.series(case_file(folder, tables), folder / "refined", refine=[99], **options)
    commands.series(case_file(folder, tables), folder / "refined", refine=[2.04], **options)
    found = fem_dot.io.results.summary.load_summary(folder / "refined" / "frame-10")["inclusions"]
    assert "region 2 at" in capsys.readouterr().out
    assert np.abs(np.subtract(sorted(each["centre"] for each in found[:2]), LUNGS)).max() < 15


def test_an_interrupted_run_keeps_the_old_result_and_resumes_on_two_ranks(
    chest, tmp_path, monkeypatch, mpirun
):
    folder, tables, _, series = chest
    shutil.copytree(folder / "result", tmp_path / "result")
    append, sizes = files.append_frames, []

    def failing(path, start, frames):
        if start >= 20:
            raise KeyboardInterrupt
        sizes.append(len(frames[0]))
        append(path, start, frames)

    monkeypatch.setattr(film, "CHUNK_VALUES", 10 * len(series.points))
    monkeypatch.setattr(files, "append_frames", failing)
    with pytest.raises(KeyboardInterrupt):
        imaged(tmp_path, tables)
    assert sizes == [10, 10] and len(fem_dot.load_series(tmp_path / "result").time) == 60
    with pytest.raises(InputError, match="another case"):
        imaged(tmp_path, tables | {"data": tables["data"] | {"baseline": [0, 1]}}, resume=True)
    with pytest.raises(InputError, match="model_weight"):
        imaged(tmp_path, tables | {"solver": {"model_weight": 10}}, resume=True)
    arguments = case_file(tmp_path, tables), "-o", tmp_path / "result", "--resume", "--no-plot"
    done = mpirun(2, "-m", "fem_dot", "series", *arguments)
    assert "stored estimator" in done.stderr and "writing frames 21 to 60" in done.stderr, done.stderr
    resumed = fem_dot.load_series(tmp_path / "result")
    assert np.abs(resumed.field("sigma") - series.field("sigma")).max() < 1e-5
    assert resumed.summary["regions"][1]["centre"] == pytest.approx(
        series.summary["regions"][1]["centre"], abs=0.01
    )
    assert not list((tmp_path / "result").glob("series-*"))


def test_a_quiet_recording_shows_nothing_even_if_its_electrodes_move(chest, tmp_path, monkeypatch):
    _, tables, imager, _ = chest
    linearise, kept = fitting.linearise, []
    monkeypatch.setattr(fitting, "linearise", lambda *given: kept.append(linearise(*given)) or kept[0])
    random, levels = np.random.default_rng(0), imager.frames.reference
    np.savetxt(tmp_path / "quiet.csv", levels * (1 + 1e-3 * random.standard_normal((40, 208))))
    tables = tables | {"data": {"file": "quiet.csv"}}
    assert not imaged(tmp_path, tables)[1].field("sigma").any()
    moves = next(family.columns for family in kept[0].families if family.name == "position")
    frames = 0.5 * random.standard_normal((40, moves.shape[1])) @ moves.T + 1e-3 * random.standard_normal(
        (40, 208)
    )
    np.savetxt(tmp_path / "quiet.csv", levels * (1 + frames))
    summary = imaged(tmp_path, tables)[1].summary
    assert not summary["detected"] and summary["model_error"]["position"]["amplitude"] == pytest.approx(
        0.5, rel=0.2
    )


def test_the_patients_right_is_on_the_left_of_the_picture_and_the_front_on_top():
    from matplotlib.figure import Figure

    from fem_dot.plot.chest_figure import mark_sides

    axes, shares = Figure().subplots(), {"right": 0.7, "left": 0.3, "front": 0.4, "back": 0.6}
    mark_sides(axes, SimpleNamespace(places=np.array([[-2.0, -1], [2, 1]])), shares)
    assert {text.get_text(): np.sign(text.get_position()).tolist() for text in axes.texts} == {
        "patient's right 70 %": [-1, 0],
        "patient's left 30 %": [1, 0],
        "front 40 %": [0, 1],
        "back 60 %": [0, -1],
    }


def test_the_figure_the_animation_and_the_slider_follow_the_breath(chest, monkeypatch):
    from PIL import Image

    from fem_dot.plot import film_figure
    from fem_dot.plot.film_window import FilmWindow

    def blue(picture):
        red, _, blue = np.asarray(picture.convert("RGB"), int).transpose(2, 0, 1)
        return np.count_nonzero(blue > red + 60)

    folder = chest[0] / "result"
    monkeypatch.setattr(film_figure, "MOST_PICTURES", 7)
    film_figure.draw_series(folder)
    with Image.open(folder / "figure.png") as figure, Image.open(folder / "result.gif") as animation:
        empty = blue(animation)
        animation.seek(1)
        assert blue(figure) > 10_000 and animation.n_frames == 7 and blue(animation) > empty + 1000
    window = FilmWindow(folder)
    for time, frame in ((2.0, 10), (3.9, 19)):
        window.slider.GetRepresentation().SetValue(time - 0.01)
        window.slider.InvokeEvent("InteractionEvent")
        assert window.surfaces["sigma"]["sigma"].min() == chest[3].field("sigma", frame).min()


def test_an_outline_of_points_is_meshed_with_evenly_spaced_electrodes(chest, tmp_path):
    angles = np.linspace(0, -2 * np.pi, 30)
    points = np.column_stack([5 + 3 * np.cos(angles), 2 * np.sin(angles)]).round(9)
    tables = {"data": chest[1]["data"], "mesh": {"outline": "outline.csv", "cell_size": 0.4}}
    np.savetxt(tmp_path / "outline.csv", points, delimiter=",", header="x,y", comments="")
    problem = load_study(case_file(tmp_path, tables)).problem
    x, y, _ = problem.mesh.geometry.x.T
    assert np.hypot((x - 5) / 3, y / 2).max() == pytest.approx(1, abs=1e-3)
    assert problem.data.centres[[0, 4]] == pytest.approx(np.array([[5, 2], [8, 0]]), abs=0.02)
    np.savetxt(
        tmp_path / "outline.csv", points[np.arange(30) * 7 % 30], delimiter=",", header="x,y", comments=""
    )
    with pytest.raises(InputError, match="outline.csv: the outline crosses itself"):
        load_study(case_file(tmp_path, tables))


def test_a_file_of_the_users_is_not_overwritten(chest, tmp_path):
    (tmp_path / "result").mkdir()
    (tmp_path / "result" / "result.xdmf").write_text("mine")
    with pytest.raises(InputError, match="in the way"):
        imaged(tmp_path, chest[1])
    assert (tmp_path / "result" / "result.xdmf").read_text() == "mine"
