import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager

import made_up
import numpy as np
import pytest
from matplotlib.image import imread

from fem_dot.errors import InputError
from fem_dot.meshes import box, rectangle
from fem_dot.output import save
from fem_dot.plot import draw, figure
from fem_dot.plot.style import DOTS_PER_INCH
from fem_dot.plot.view import load_view, verdict

needs_x = pytest.mark.skipif(
    not (shutil.which("Xvfb") and shutil.which("xdotool")), reason="needs the packages xvfb and xdotool"
)


@pytest.fixture(scope="module")
def flat(tmp_path_factory):
    """A raised sigma at the top left and a lowered mu at the bottom right."""
    folder = tmp_path_factory.mktemp("flat földer")
    blobs = {"sigma": (2.0, (0.25, 0.75), 5), "mu": (0.5, (0.75, 0.25), 0.5)}
    save(made_up.blob_result(rectangle((1, 1), (30, 30)), blobs, 0.12), folder, plot=False)
    return folder


@pytest.fixture(scope="module")
def solid(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solid")
    blobs, sensors = {"mua": (0.01, (20, 15, 20), 2)}, {"sources": [[10, 10, 0]], "detectors": [[10, 10, 30]]}
    save(made_up.blob_result(box((60, 40, 30), (12, 8, 6)), blobs, 8, sensors=sensors), folder, plot=False)
    return folder


def strong(pixels, channel):
    """Where a picture is deep red (channel 0) or deep blue (channel 2)."""
    return (pixels[..., channel] - pixels[..., 2 - channel] > 0.2) & (pixels[..., 1] < 0.3)


def column(pixels, number):
    """A column of panels, without its colour bars."""
    left = figure.LEFT + number * (figure.PANEL + figure.BAR_ROOM)
    return pixels[:, int(left * DOTS_PER_INCH) : int((left + figure.PANEL) * DOTS_PER_INCH)]


def test_figures_are_drawn_from_the_folder_alone(flat, tmp_path, monkeypatch):
    for module in ("dolfinx", "mpi4py", "petsc4py"):
        (tmp_path / f"{module}.py").write_text("raise ImportError('not installed')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    subprocess.run([sys.executable, "-m", "fem_dot", "plot", flat], check=True)
    pixels = imread(flat / "figure.png")
    upper, lower = np.array_split(column(pixels, 3), 2)
    assert strong(upper, 0).sum() > 1000 and strong(upper, 2).sum() == 0
    assert strong(lower, 2).sum() > 1000 and strong(lower, 0).sum() == 0
    assert imread(flat / "fit.png").std() > 0.05


def test_a_picture_has_the_inclusion_at_its_coordinates(flat):
    code = """
import sys, pathlib, numpy as np
from fem_dot.plot.camera import Camera
from fem_dot.plot.view import load_view
view = load_view(pathlib.Path(sys.argv[1]))
picture = Camera(view).flat(view.grid, view.rows[0].panels["result"], (0, 1))
down, across = (np.argwhere(picture.pixels[..., 1] < 100).mean(axis=0) + 0.5) / len(picture.pixels)
print(np.interp(across, (0, 1), picture.extent[:2]), np.interp(1 - down, (0, 1), picture.extent[2:]))
"""
    centre = np.array(subprocess.check_output([sys.executable, "-c", code, flat]).split(), dtype=float)
    np.testing.assert_allclose(centre, (0.25, 0.75), atol=0.005)


def test_the_scale_is_centred_on_the_background_and_labelled_in_its_units(flat):
    view = load_view(flat)
    assert view.columns == ["true", "index", "initial", "result"]
    scale = view.rows[0].panels["result"].scale
    assert scale.label == "σ (1/mm)"
    np.testing.assert_allclose(scale.limits, (-np.log(5), np.log(5)), rtol=1e-3)
    assert len(scale.ticks) >= 4
    np.testing.assert_allclose(
        [float(text) for text in scale.ticks.values()], 2 * np.exp([*scale.ticks]), 2e-3
    )


def test_nothing_detected_is_said_and_drawn_pale(tmp_path):
    fields = {"sigma": lambda x: 1.001 + x[0], "background_sigma": lambda x: 1 + x[0], "index_sigma": 0.0}
    save(made_up.result_of(rectangle((2, 1), (4, 4)), fields, detected=False), tmp_path)
    view = load_view(tmp_path)
    assert verdict(view.summary).startswith("Nothing detected")
    assert view.rows[0].panels["result"].scale.label == "σ / background"
    pixels = imread(tmp_path / "figure.png")
    assert column(pixels, 1).std() > 0.01
    assert np.ptp(column(pixels, 1)[..., :3], axis=-1).max() < 0.05


def test_slices_pass_through_the_strongest_inclusion(solid):
    np.testing.assert_allclose(load_view(solid).rows[0].focus, (20, 15, 20), atol=1)
    draw(solid)
    pixels = imread(solid / "figure.png")
    slices = np.array_split(
        pixels[pixels.shape[0] // 2 :, : -int((figure.BAR_ROOM + 0.1) * DOTS_PER_INCH)], 3, axis=1
    )
    assert all(strong(part, 0).sum() > 500 for part in slices)


def test_a_crash_in_vtk_leaves_the_numbers_and_says_what_to_install(tmp_path, monkeypatch, capsys):
    crash = "import os; assert 'PMI_FD' not in os.environ; os.kill(os.getpid(), 11)"
    (tmp_path / "pyvista.py").write_text(crash)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PMI_FD", "9")
    save(made_up.linear_result(2), tmp_path / "out")
    assert {"result.vtu", "summary.json", "fit.csv"} <= set(os.listdir(tmp_path / "out"))
    message = capsys.readouterr().err
    assert "saved" in message and "apt install libegl1" in message and message.count("\n") == 1


def test_a_damaged_result_is_refused_by_name(flat, tmp_path):
    with pytest.raises(InputError, match="no summary.json"):
        draw(tmp_path)
    shutil.copytree(flat, tmp_path, dirs_exist_ok=True)
    os.truncate(tmp_path / "result.vtu", 5000)
    with pytest.raises(InputError, match="result.vtu: missing, truncated"):
        draw(tmp_path)


@contextmanager
def screen(folder):
    """A virtual screen, as an environment, whose pixels are kept in a file."""
    # VTK connects more than once. By default the server resets in between, and refuses clients meanwhile.
    command = ["Xvfb", "-noreset", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "1500x600x24"]
    with subprocess.Popen([*command, "-fbdir", folder], stdout=subprocess.PIPE, text=True) as server:
        try:
            yield os.environ | {"DISPLAY": f":{server.stdout.readline().strip()}"}
        finally:
            server.terminate()


def screenshot(folder):
    return np.fromfile(folder / "Xvfb_screen0", np.uint8)[-600 * 1500 * 4 :].reshape(600, 1500, 4)[..., 2::-1]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "the window did not respond"
        time.sleep(0.1)


@needs_x
def test_a_real_window_shows_slices_that_the_sliders_move(solid, tmp_path):
    def red():
        return strong(screenshot(tmp_path)[:300] / 255, 0).sum()

    with screen(tmp_path) as env:

        def xdotool(*arguments):
            subprocess.run(["xdotool", *map(str, arguments)], env=env, check=True, timeout=60)

        code = "import sys; from fem_dot.plot import draw; draw(sys.argv[1], show=True)"
        window = subprocess.Popen([sys.executable, "-c", code, solid], env=env)
        wait_for(lambda: red() > 500)
        xdotool("mousemove", 700, 100, "key", "o")
        for axis in range(3):
            xdotool("mousemove", int(1440 * (axis / 3 + (0.27, 0.27, 0.07)[axis])), 410, "click", 1)
        wait_for(lambda: red() == 0)
        xdotool("key", "q")
        assert window.wait(60) == 0


def test_a_window_without_a_display_is_refused(flat, monkeypatch):
    from fem_dot.plot.window import show_window

    monkeypatch.delenv("DISPLAY", raising=False)
    with pytest.raises(InputError, match="DISPLAY is not set"):
        show_window(load_view(flat))
