"""Case files: what they mean, how people save them, and what is said when they are wrong."""

import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_dot.case import load_case
from fem_dot.case.document import read_document
from fem_dot.case.schema import CaseFile
from fem_dot.errors import InputError

MESHES = Path(__file__).parents[1] / "meshes"
SHAPE = 'shape = "rectangle"\nsize = [1.0, 2]\ncells = [2, 2]'
CASE = f"""\
[mesh]
{SHAPE}

[sigma]
background = 2.0
bounds = [0.5, 20.0]

[mu]
background = 3
known = true

[data]
file = "boundary.csv"
noise = 0.01
"""
BOUNDARY = "experiment,x,y,flux,value\n1,0,0,1,0.5\n1,1,0,1,0.6\n1,1,2,1,0.7\n1,0,2,1,0.8\n"


@pytest.fixture
def load(tmp_path):
    (tmp_path / "boundary.csv").write_text(BOUNDARY)

    def load(*changes, text=CASE, encoding="utf-8"):
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "case.toml").write_bytes(text.encode(encoding))
        return load_case(tmp_path / "case.toml")

    return load


def essence(case):
    problem = case.problem
    return problem.coefficients, case.settings, problem.data.value.tolist(), problem.mesh.geometry.x.tolist()


def test_cauchy_case(load):
    problem = load().problem
    sigma, mu = problem.coefficients["sigma"], problem.coefficients["mu"]
    assert (sigma.background, sigma.bounds, mu.background, mu.bounds) == (2, (0.5, 20), 3, None)
    assert problem.data.noise == 0.01
    assert problem.mesh.geometry.x.max(axis=0).tolist() == [1, 2, 0]


def test_solver_table_and_weights_become_settings(load):
    solver = '[solver]\nmethod = "adi"\ndegree = 2\nmodel_weight = inf\n[solver.petsc]\nksp_max_it = 9\n'
    chosen = load("[mu]", "alpha = 1e-3\nbeta = 2e-3\n[mu]", text=CASE + solver).settings
    assert (chosen.method, chosen.degree, chosen.model_weight) == ("adi", 2, np.inf)
    assert (chosen.alpha, chosen.beta, chosen.petsc_options) == (
        {"sigma": 1e-3},
        {"sigma": 2e-3},
        {"ksp_max_it": 9},
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "path", [r'"new données\test 1.csv"', r"'new données\test 1.csv'", r'"new données\\test 1.csv"']
)
def test_a_case_saved_on_windows_means_the_same(load, tmp_path, encoding, path):
    folder = tmp_path / unicodedata.normalize("NFD", "new données")
    folder.mkdir()
    (folder / "test 1.csv").write_text(BOUNDARY)
    saved = load('"boundary.csv"', f"{path} # it's C:\\x", "\n", "\r\n", encoding=encoding)
    assert essence(saved) == essence(load())


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("bounds", "bonds", r'unknown key "bonds" in \[sigma\]; did you mean "bounds"'),
        ("[sigma]", "[Sigma]", 'did you mean "sigma"'),
        ("[data]", "[solver]\nmetod = 'adi'\n[data]", 'did you mean "method"'),
        ("[data]", "[solver]\nmethod = 'gauss_newton'\n[data]", 'did you mean "gauss-newton"'),
        ("[data]", "[solver]\nthreshold = 2\n[data]", r"\[solver\] threshold is 2"),
        ("[mesh]", "format_version = 2\n[mesh]", "reads version 1"),
        ("noise = 0.01", 'noise = "1%"', r'\[data\] noise is "1%"; it must be a number'),
        ("noise = 0.01", "noise = -1", "not negative"),
        ("noise = 0.01", "noise = nan", "noise is nan"),
        ("noise = 0.01", "noise = true", "noise is true"),
        ("noise = 0.01", "noise = 0,01", "line 16.*decimal point"),
        ("noise = 0.01", "window = [0, 1]", r"\[data\] window does not apply to Cauchy data"),
        ('"rectangle"', "\u201crectangle\u201d", "line 2.*straight quotes"),
        ('"rectangle"', "rectangle", "line 2.*in quotes"),
        ("cells = [2, 2]", "cells = [2.5, 2]", "whole number"),
        ("cells = [2, 2]", "cells = [2, 2, 2]", "needs 2 numbers"),
        ("cells = [2, 2]", "cells = [200000, 200000]", "limit"),
        ("cells = [2, 2]", "", '"cells" is missing'),
        ("cells = [2, 2]", "cells = [2, 2]\nradius = 1", "radius does not apply to a rectangle"),
        ("background = 2.0", 'background = "2.0"', "without quotes"),
        ("background = 2.0", "background = 0", "positive number"),
        ("background = 2.0", "background = 30", r"\[sigma\] background 30 is outside its bounds"),
        ("background = 2.0", 'background = "fitt"', 'did you mean "fit"'),
        ("background = 2.0", "background = \"__import__('os')\"", "it must be a positive number"),
        ("background = 2.0", 'background = "fit-regions"', "no regions"),
        ("background = 2.0", 'background = "mesh"', "no values of sigma"),
        ("background = 2.0", "", "needs a background"),
        ("[0.5, 20.0]", "[20.0, 0.5]", "lower must come first"),
        ("bounds = [0.5, 20.0]", "", "needs bounds"),
        ("bounds = [0.5, 20.0]", "known = true", "nothing to reconstruct"),
        ("known = true", "known = true\nbounds = [1, 5]", "both bounds and known"),
        ("boundary.csv", "Boundary.csv", 'no file .*did you mean "boundary.csv"'),
        ("boundary.csv", r"C:\Users\lab\boundary.csv", "relative to the case file"),
        ('file = "boundary.csv"', "", r'"file" is missing in \[data\]'),
        (
            "[data]",
            "[[mu.inclusions]]\nshape = 'disc'\ncentre = [0, 0]\nvalue = 1\n[data]",
            '"width" is missing',
        ),
    ],
)
def test_a_mistake_is_named(load, old, new, words):
    with pytest.raises(InputError, match=f"case.toml.*{words}"):
        load(old, new)


VALUES = st.sampled_from(
    ["1", "-1", "inf", "1" + "0" * 400, '""', "[]", "[[1]]", "{}", "{a = 1}", "2020-01-01", '"\\u0000"']
)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.integers(0, CASE.count("\n") - 1), st.integers(0, 25), VALUES | st.text(max_size=6))
def test_a_damaged_case_is_read_or_refused(tmp_path_factory, row, column, junk):
    folder = tmp_path_factory.getbasetemp()
    (folder / "boundary.csv").write_text(BOUNDARY)
    lines = CASE.split("\n")
    lines[row] = lines[row][: min(column, lines[row].find("=") + 2)] + junk
    (folder / "damaged.toml").write_text("\n".join(lines), encoding="utf-8")
    try:
        assert isinstance(read_document(folder / "damaged.toml", CaseFile), CaseFile)
    except InputError as error:
        assert "damaged.toml" in str(error) and "\n" not in str(error)


def test_a_fit_starts_inside_its_bounds_or_gets_wide_ones(load):
    sigma = load("background = 2.0", 'background = "fit"', "0.5, 20.0", "4, 16").problem.coefficients["sigma"]
    assert (sigma.background, sigma.fit) == (8, True)
    changes = "background = 2.0", 'background = "fit"', "bounds = [0.5, 20.0]", "start = 5"
    sigma = load(*changes).problem.coefficients["sigma"]
    assert sigma.bounds[0] < sigma.background / 10 == 0.5 < sigma.bounds[1] / 100


def test_background_by_region(load):
    mesh = SHAPE, f"file = '{MESHES / 'layered_disc.msh'}'"
    problem = load(*mesh, "background = 2.0", "background = {1 = 1.5, 2 = 4}").problem
    background = problem.coefficients["sigma"].background
    radius = np.linalg.norm(background.function_space.tabulate_dof_coordinates(), axis=1)
    assert set(background.x.array[radius > 31]) == {1.5} and set(background.x.array[radius < 29]) == {4}
    assert set(problem.regions.x.array) == {1, 2}
    assert load(*mesh, "= 2.0", '= "fit-regions"').problem.coefficients["sigma"].fit == "regions"
    with pytest.raises(InputError, match="no value for region 2"):
        load(*mesh, "background = 2.0", "background = {1 = 1.5}")


def test_nodal_background_follows_the_rows_of_a_nirfast_mesh_with_an_unused_node(load, tmp_path):
    (tmp_path / "m.node").write_text("1 0 0 0\n0 5 5 0\n1 1 0 0\n1 1 2 0\n1 0 2 0\n")
    (tmp_path / "m.elem").write_text("1 3 4\n1 5 4\n")
    (tmp_path / "nodal.csv").write_text("node,value\n5,5\n1,1\n2,99\n3,2\n4,6\n")
    case = load(SHAPE, 'file = "m.node"', "background = 2.0", 'background = "nodal.csv"')
    background = case.problem.coefficients["sigma"].background
    x = background.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(background.x.array, 1 + x[:, 0] + 2 * x[:, 1])
    assert case.node_count == 5


OPTICAL = """\
[mesh]
shape = "disc"
radius = 20
cell_size = 5
[optics]
ring = 4
frequency_mhz = 100
source_width = 2
[mua]
background = "fit"
[musp]
background = 1
known = true
[data]
file = "light.csv"
wavelength_nm = 800
"""


@pytest.fixture
def optical(load, tmp_path):
    rows = "".join(
        f"{s},{d},{w},{s + d / 10},{w / 100}\n" for s in (1, 2) for d in (3, 4) for w in (700, 800)
    )
    (tmp_path / "light.csv").write_text("source,detector,wavelength_nm,amplitude,phase_deg\n" + rows)
    (tmp_path / "spectra.csv").write_text("wavelength_nm,HbO,Hb\n700,1,3\n800,2,2\n")
    return lambda *changes: load(*changes, text=OPTICAL)


def test_one_wavelength_of_a_ring(optical):
    problem = optical().problem
    data = problem.data
    np.testing.assert_allclose(data.detectors.positions[0], [20 / np.sqrt(2)] * 2)
    np.testing.assert_allclose(data.amplitude, [1.3, 1.4, 2.3, 2.4])
    np.testing.assert_allclose(data.phase, np.radians(8))
    assert (data.sources.width, data.frequency_mhz, data.extinction) == (2, 100, None)
    assert problem.coefficients["mua"].fit and problem.coefficients["mua"].unit == "1/mm"


def test_several_wavelengths_give_chromophores(optical):
    spectral = (
        *("wavelength_nm = 800", "", "ring = 4", 'ring = 4\nextinction = "spectra.csv"'),
        *("[mua]", '[chromophores.Hb]\nbackground = "fit"\n[chromophores.HbO]'),
        *("[musp]", "[scatter_power]\nbackground = 1\nknown = true\n[scatter_amplitude]"),
    )
    problem = optical(*spectral).problem
    assert set(problem.coefficients) == {"Hb", "HbO", "scatter_amplitude", "scatter_power"}
    assert problem.data.extinction["Hb"] == {700: 3, 800: 2}
    with pytest.raises(InputError, match='did you mean "HbO"'):
        optical(*spectral, ".HbO", ".HbO2")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("wavelength_nm = 800", "", "700, 800 nm; choose one"),
        ("frequency_mhz = 100", "", "needs frequency_mhz"),
        ("ring = 4", "", '"optodes" is missing'),
        ("[musp]", "[mu]", r"\[mu\] does not go with optode data"),
    ],
)
def test_an_optical_mistake_is_named(optical, old, new, words):
    with pytest.raises(InputError, match=words):
        optical(old, new)


def test_a_ring_of_electrodes_grades_the_mesh(load, tmp_path):
    (tmp_path / "v.csv").write_text("a,b,m,n,voltage\n1,2,3,4,-0.1\n2,3,4,1,-0.2\n")
    text = (
        "[mesh]\nshape = 'disc'\nradius = 1\ncell_size = 0.2\n[data]\nfile = 'v.csv'\n"
        "[electrodes]\ncount = 4\nwidth = 0.2\nfirst_angle_deg = 90\nclockwise = true\n"
    )
    problem = load(text=text).problem
    np.testing.assert_allclose(problem.data.centres[:2], [[0, 1], [1, 0]], atol=1e-12)
    assert np.linalg.norm(problem.mesh.geometry.x - [np.cos(0.1), np.sin(0.1), 0], axis=1).min() < 1e-12
    assert list(problem.coefficients) == ["sigma"] and problem.coefficients["sigma"].fit
    with pytest.raises(InputError, match="overlap"):
        load("width = 0.2", "width = 2", text=text)


def test_a_nirfast_set_brings_optodes_index_backgrounds_and_spectra(load, shared):
    folder = shared / "data/nirfast/measured"
    text = (
        f"[mesh]\nfile = '{folder}/circle_spec.node'\n[optics]\nfrequency_mhz = 100\n"
        f"[data]\nfile = '{folder}/anom.paa'\nreference = '{folder}/homog.paa'\n"
    )
    case = load(text=text)
    assert case.problem.coefficients["Water"].background == 0.4
    assert (case.problem.data.refractive_index, case.exports) == (1.33, ("nirfast",))
    single = load(text=text + "wavelength_nm = 785").problem.coefficients
    assert single["mua"].background == pytest.approx(0.01 * 0.15 + 0.01 * 0.205556 + 0.4 * 0.00378)


def test_a_tank_brings_its_mesh(load, shared):
    problem = load(text=f"[data]\nfile = '{shared / 'data/ktc2023/data1.mat'}'\nlevel = 7\n").problem
    assert np.isfinite(problem.data.voltages).sum() == 513
    assert np.linalg.norm(problem.mesh.geometry.x, axis=1).max() == pytest.approx(0.115)


def test_a_flat_snirf_probe_gets_a_slab(load, shared):
    text = (
        "[mesh]\ncell_size = 10\n[mua]\nbackground = 'fit'\n[musp]\nbackground = 1\nknown = true\n[data]\n"
        f"file = '{shared / 'data/snirf/neuro_run01.snirf'}'\n"
        "window = [60, 70]\nbaseline = [0, 50]\nwavelength_nm = 830"
    )
    problem = load(text=text).problem
    x, places = problem.mesh.geometry.x, problem.data.detectors.positions
    assert (places[:, :2] > x.min(axis=0)[:2]).all() and (places[:, :2] < x.max(axis=0)[:2]).all()
    np.testing.assert_allclose(places[:, 2], x[:, 2].max(), atol=1e-9)
    assert problem.data.reference_amplitude is not None
