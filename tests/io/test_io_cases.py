"""Cases on other tools' files: their conventions, units, warnings, noise columns and excluded channels."""

import re

import made_up
import numpy as np
import pytest
import scipy.io
from io_samples import TEXTS, tank_variables, write_snirf

from fem_dot import cli
from fem_dot.case import load_case
from fem_dot.errors import InputError

MEDIUM = '[mua]\nbackground = "fit"\n[musp]\nbackground = "fit"\n'
SET = '[mesh]\nfile = "set.node"\n[optics]\nfrequency_mhz = 100\n[data]\nfile = "set.paa"\n'
TOAST = '[mesh]\nfile = "toast.msh"\n[optics]\noptodes = "toast.qm"\n[data]\nfile = "fmod.fem"\n'
OPTODES = MEDIUM + '[mesh]\nfile = "gmsh2.msh"\n[optics]\noptodes = "optodes.csv"\nfrequency_mhz = 100\n'
OPTODES += '[data]\nfile = "channels.csv"\nwavelength_nm = 690\n'
ELECTRODES = '[mesh]\nfile = "gmsh2.msh"\n[electrodes]\nfile = "electrodes.csv"\n'
QUADRUPOLES = ELECTRODES + '[data]\nfile = "quadrupoles.csv"\n'
SNIRF = MEDIUM + '[mesh]\ncell_size = 20\n[optics]\n[data]\nfile = "run.snirf"\n'
SPECTRAL = {
    "set.param": "spec\nHbO\nWater\nS-Amplitude\nS-Power\n" + "0.01 0.5 1 1\n" * 5,
    "set.paa": "source det w690 w830\n1 1 1 1 10 1 2 20\n",
}


@pytest.fixture
def load(tmp_path):
    def load(text, files=None, **keys):
        """`keys` gives further lines for each table."""
        for table, lines in keys.items():
            text = text.replace(f"[{table}]\n", f"[{table}]\n{lines}\n")
        for name, content in (TEXTS | {"case.toml": text} | (files or {})).items():
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_case(tmp_path / "case.toml")

    return load


def notes(case):
    return "\n".join(case.problem.data.origin.notes)


def test_inactive_nirfast_rows_may_name_optodes_that_do_not_exist(load):
    files = {
        "set.link": TEXTS["set.link"] + "2 0 0 0\n9 NaN 0 0\n",
        "set.paa": TEXTS["set.paa"] + "2 0 0 NaN NaN\n",
    }
    assert load(SET, files).problem.data.links.tolist() == [[0, 0], [0, 1], [1, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "Lipids\nwater\nHBO\n690 -1 0.001 0.07\n830 0.3 0.004 0.22\n",
        "HbO\nLuTex\nWater\nS-Amplitude\nS-Power\n690 0.07 NaN 0.001\n830 0.22 NaN 0.004\n",
        "HbO\nWater\n690 0.07 0.001 5 NaN\n830 0.22 0.004 5 NaN\n",
    ],
)
def test_an_excoef_file_gives_the_chromophores_of_the_mesh(load, text):
    files = SPECTRAL | {"set.excoef": text}
    problem = load(SET, files).problem
    assert problem.data.extinction == {"HbO": {690: 0.07, 830: 0.22}, "Water": {690: 0.001, 830: 0.004}}
    assert load(SET + "[chromophores.WATER]\n", files).problem.coefficients["WATER"].background == 0.5
    single = load(SET, files, data="wavelength_nm = 830").problem
    assert single.coefficients["mua"].background == pytest.approx(0.01 * 0.22 + 0.5 * 0.004)


def test_a_chromophore_that_the_excoef_file_does_not_know(load):
    gap = SPECTRAL | {"set.excoef": "HbO\nWater\n690 0.07 NaN\n830 0.22 0.004\n"}
    with pytest.raises(InputError, match="no value of Water at 690 nm"):
        load(SET, gap)
    assert "Water is not in the extinction table" in notes(
        load(SET, SPECTRAL | {"set.excoef": "HbO\n690 1\n830 2\n"})
    )


def test_each_nodes_refractive_index_is_warned_of_and_exported(load, tmp_path):
    index = [1.33, 1.58, 1.33, 1.33, 1.4]
    case = load(SET, {"set.param": "stnd\n" + "".join(f"0.01 0.33 {n}\n" for n in index)})
    assert "from 1.33 to 1.58" in notes(case) and "each node's own" in notes(case)
    assert sorted(case.problem.coefficients["refractive_index"].background.x.array) == sorted(index)
    result = made_up.result_of(case.problem.mesh, {"mua": 0.01, "musp": 1.0})
    result.summary["instrument"] = {"refractive_index": 1.33}
    case.save(result, tmp_path / "out", plot=False)
    assert np.loadtxt(tmp_path / "out/result.param", skiprows=1)[:, 2].tolist() == index
    assert "refractive index" not in notes(load(SET))


def test_the_remark_on_fwhm_reaches_a_simulation_unless_the_case_gives_a_width(load, tmp_path, capsys):
    files = {"set.source": "num x y fwhm\n1 0 2 10\n2 4 2 10\n"}
    assert "positive fwhm" not in notes(load(SET, files, optics="source_width = 2"))
    assert "positive fwhm" in notes(load(SET, files, mesh='length_unit = "cm"'))
    assert cli.main(["simulate", str(tmp_path / "case.toml"), "-o", str(tmp_path / "out")]) == 0
    assert "warning: " + str(tmp_path / "set.source: a positive fwhm") in capsys.readouterr().err
    again = load_case(tmp_path / "out/case.toml").problem
    assert again.data.sources.positions.tolist() == [[0, 20], [40, 20]] and again.mesh.geometry.x.max() == 40
    assert again.data.sources.width.tolist() == [1, 1]


@pytest.mark.parametrize("order, first", [(None, -3.25), ("listed", -3.25), ("sorted", -7.5)])
def test_an_unsorted_link_list_is_warned_of_until_the_case_gives_its_order(load, order, first):
    case = load(TOAST, data=f'link_order = "{order}"' if order else "")
    assert np.log(case.problem.data.amplitude[0]) == pytest.approx(first)
    assert ("LinkList" in notes(case)) == (order is None)


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("0.5 2\n3.5 2", "0.5 2 1 0\n3.5 2", ""),
        ("2 0\n2 4", "2 0 0\n2 4 0", ""),
        ("2: 1 0", "2 : 1\n0", ""),
        ("0.5 2\n", "0.5 2 TOPHAT 1.5\n", "profiles are not read"),
        ("MeasurementList 2", "MeasurementList 2 external default", "nearest point"),
    ],
)
def test_forms_of_a_qm_file(load, old, new, words):
    case = load(TOAST, {"toast.qm": TEXTS["toast.qm"].replace(old, new)})
    data = case.problem.data
    assert [data.sources.positions.tolist(), data.detectors.positions.tolist()] == [
        [[0.5, 2], [3.5, 2]],
        [[2, 0], [2, 4]],
    ]
    assert data.links.tolist() == [[0, 0], [0, 1], [1, 0]] and words in notes(case)


@pytest.mark.parametrize(
    "stated, words", [("mm", "under 4 mm .* in cm"), ("m", "unit may be too large"), ("cm", None)]
)
def test_implausible_lengths_are_warned_of_and_the_unit_can_be_replaced(load, tmp_path, stated, words):
    unit = {"metaDataTags/LengthUnit": stated}
    write_snirf(tmp_path / "run.snirf", np.ones((2, 3)), [1] * 3, [1, 2, 3], changes=unit)
    warned = notes(load(SNIRF.replace("20", "1000")))
    assert re.search(f"{words}.*length_unit", warned) if words else not warned
    case = load(SNIRF, optics='length_unit = "cm"')
    assert case.problem.data.detectors.positions[:, 0].tolist() == [10, 20, 30] and not notes(case)


def test_the_unit_of_a_table_of_optodes_can_be_replaced_and_only_optodes_have_one(load):
    files = {"optodes.csv": TEXTS["optodes.csv"].replace(",x,", ",x (m),")}
    sources = load(OPTODES, files, optics='length_unit = "cm"').problem.data.sources
    assert sources.positions.tolist() == [[0, 15], [40, 15]] and sources.width.tolist() == [5, 5]
    with pytest.raises(InputError, match="length_unit applies only to optodes"):
        load(QUADRUPOLES, mesh='length_unit = "cm"')


@pytest.mark.parametrize("height", [1e-4, 0.2])
def test_a_probe_that_is_flat_but_for_microns_gets_a_slab(load, tmp_path, height):
    places = {"probe/sourcePos3D": [[0, 0, 1.0]], "probe/detectorPos3D": [[2, 0, 1 + height], [0, 3, 1.0]]}
    write_snirf(tmp_path / "run.snirf", np.ones((2, 2)), [1, 1], [1, 2], changes=places)
    if height > 0.1:
        case = load(SNIRF.replace("20", "6"))
        assert "the body is a shell" in notes(case) and {*case.problem.regions.x.array} == {1, 2, 3}
    else:
        problem = load(SNIRF).problem
        assert {*problem.data.detectors.positions[:, 2], problem.mesh.geometry.x[:, 2].max()} == {10}


def test_nodal_backgrounds_follow_gmsh_numbers_and_a_reordered_copy(load):
    swapped = TEXTS["gmsh2.msh"].replace("1 0 0 0\n2 4 0 0", "2 4 0 0\n1 0 0 0")
    view = '$NodeData\n1\n"sigma"\n0\n3\n0\n1\n5\n1 1\n2 5\n3 5\n4 1\n5 2\n$EndNodeData\n'
    files = {"gmsh2.msh": swapped, "copy.msh": TEXTS["gmsh2.msh"] + view}
    files["values.csv"] = "node,value\n1,1\n2,5\n3,5\n4,1\n5,2\n"
    for name in ("copy.msh", "values.csv"):
        case = load(QUADRUPOLES + f'[sigma]\nbackground = "{name}"\nbounds = [0.1, 10]\n', files)
        field = case.problem.coefficients["sigma"].background
        np.testing.assert_allclose(field.x.array, 1 + field.function_space.tabulate_dof_coordinates()[:, 0])


@pytest.mark.parametrize(
    "name, content, words",
    [
        ("a.nirs", b"MATLAB 5.0\0\0\1", "a Homer recording"),
        ("a.eit", b"\x33\0\0\0**\r\n---Draeger EIT-Software", "a Dräger recording"),
        ("a.eit", b"18\n2\nname\nMeasurementChannels: 1,2\n", "a Sciospec frame"),
        ("a.get", bytes(1024), "a Göttingen"),
        ("a.wl1", b"0.1 0.2\n", "a NIRx recording"),
        ("a.txt", b"BOXY.EXE: ISS Imagent\n", "an ISS BOXY recording"),
        ("a.snirf", b"version https://git-lfs.github.com/spec/v1\n", "a Git LFS pointer"),
    ],
)
def test_other_formats_are_refused_by_name_before_any_missing_key(load, name, content, words):
    with pytest.raises(InputError, match=f"{name}: this is {words}"):
        load(f'[data]\nfile = "{name}"\n', {name: content})


def test_a_table_may_have_any_suffix_and_other_matlab_data_are_named(load, tmp_path):
    case = load(QUADRUPOLES.replace("quadrupoles.csv", "a.eit"), {"a.eit": TEXTS["quadrupoles.csv"]})
    assert np.isfinite(case.problem.data.voltages).sum() == 3
    scipy.io.savemat(tmp_path / "a.mat", {"frames": np.ones((208, 3))})
    with pytest.raises(InputError, match="only from KTC2023 and KIT4.*this file has frames"):
        load('[data]\nfile = "a.mat"\n')


def test_the_noise_of_optode_channels(load):
    header = "source,detector,amplitude,phase_deg,noise (%),phase_noise_deg\n"
    files = {
        "channels.csv": header + "2,1,0.1,9,1,0.1\n1,2,,,,\n1,1,0.2,8,7,0.7\n",
        "other.csv": header + "1,1,0.2,8,1,0.1\n1,2,0.1,9,1,1\n2,1,0.1,9,1,0.1\n",
    }
    data = load(OPTODES, files).problem.data
    np.testing.assert_allclose(data.channel_noise, [0.07, np.nan, 0.01])
    data = load(OPTODES, files, data='reference = "other.csv"\nexclude = ["1-2"]').problem.data
    np.testing.assert_allclose([data.channel_noise, data.channel_phase_noise_deg], [[0.05, 0.01], [0.5, 0.1]])
    case = load(OPTODES, files, data="noise = 0.02")
    assert case.problem.data.channel_noise is None and "takes the place of the column 'noise'" in notes(case)
    for old, new, message in (
        (",7,", ",0,", "line 4: 'noise' must be a positive"),
        (" (%)", "", "line 2: .*a share"),
    ):
        with pytest.raises(InputError, match=f"channels.csv, {message}"):
            load(OPTODES, {"channels.csv": files["channels.csv"].replace(old, new)})


def test_the_noise_of_voltages_follows_their_unit_and_current_and_that_of_samples_their_order(load):
    table = "a,b,m,n,voltage (mV),current,noise\n1,2,3,4,-500,2,10\n1,2,4,1,750,-1,30\n"
    np.testing.assert_allclose(
        load(QUADRUPOLES, {"quadrupoles.csv": table}).problem.data.channel_noise, [[0.01, 0.06]]
    )
    table = "experiment,x,y,flux,value,noise\n1,4,0,1,2,0.2\n1,0,0,1,1,0.1\n1,4,4,1,,\n"
    text = '[mesh]\nfile = "gmsh2.msh"\n[sigma]\nstart = 1\n[mu]\nstart = 1\n[data]\nfile = "a.csv"\n'
    np.testing.assert_allclose(load(text, {"a.csv": table}).problem.data.channel_noise, [0.1, 0.2, np.nan])
    remarks = table.replace("0.2\n", "low\n").replace("0.1\n", "\n")
    assert load(text, {"a.csv": remarks}).problem.data.channel_noise is None


@pytest.mark.parametrize(
    "keys, kept",
    [
        ("min_distance = 2.5", [[0, 1], [1, 0]]),
        ("max_distance = 2.5", [[0, 0]]),
        ('exclude = ["S01"]', [[1, 0]]),
        ('exclude = ["Detector 1"]', [[0, 1]]),
        ('exclude = ["S1_D2", "2-1", "s2 d2"]', [[0, 0]]),
    ],
)
def test_optode_channels_are_left_out_by_distance_or_name(load, keys, kept):
    assert load(OPTODES, data=keys).problem.data.links.tolist() == kept


def test_a_recordings_labels_name_its_optodes(load, tmp_path):
    labels = {"probe/sourceLabels": ["N1-A"], "probe/detectorLabels": ["D1", "D3", "N2-1"]}
    write_snirf(tmp_path / "run.snirf", np.ones((2, 3)), [1] * 3, [1, 2, 3], changes=labels)
    for name, kept in (("D3", [0, 2]), ("N1-A-N2-1", [0, 1]), ("detector number 1", [1, 2])):
        assert load(SNIRF, data=f'exclude = ["{name}"]').problem.data.links[:, 1].tolist() == kept


def test_voltages_are_left_out_by_electrode_pattern_or_reading(load, tmp_path):
    for name, kept in (("3", [1.5]), ('"2,1,4,3"', [1.5, -0.25]), ('"injection 1"', [-0.25])):
        voltages = load(QUADRUPOLES, data=f"exclude = [{name}]").problem.data.voltages
        assert voltages[~np.isnan(voltages)].tolist() == kept
    files = {"patterns.csv": TEXTS["patterns.csv"].replace("measurement,2", "measurement,far")}
    files["voltages.csv"] = "injection,measurement,voltage\n1,1,-0.25\n1,far,0.75\n"
    text = ELECTRODES + 'patterns = "patterns.csv"\n[data]\nfile = "voltages.csv"\n'
    case = load(text, files, data='exclude = ["injection 1 measurement far"]')
    np.testing.assert_array_equal(case.problem.data.voltages, [[-0.25, np.nan]])
    scipy.io.savemat(tmp_path / "a.mat", tank_variables())
    tank = load('[mesh]\ncell_size = 0.05\n[data]\nfile = "a.mat"\nexclude = ["electrode 9"]\n').problem.data
    assert np.unique(np.argwhere(np.isnan(tank.voltages))[:, 1]).tolist() == [7, 8]


@pytest.mark.parametrize(
    "text, keys, message",
    [
        (OPTODES, 'exclude = ["D7"]', 'has "D7", which is no source.*the detectors 1, 2'),
        (OPTODES, "exclude = [1]", 'can mean several things; write "source 1"'),
        (OPTODES, 'exclude = ["S1", "S2"]', "exclude leaves no channel"),
        (OPTODES, "min_distance = 50", "leave no channel; the separations range from 2.121 to 2.915 mm"),
        (OPTODES, "min_distance = 5\nmax_distance = 2", "min_distance is 5, above max_distance"),
        (QUADRUPOLES, 'exclude = ["1-3-2-4"]', "no electrode, pattern or reading"),
        (QUADRUPOLES, 'exclude = ["E2"]', "exclude leaves no voltage"),
        (QUADRUPOLES, "min_distance = 1", "min_distance does not apply"),
    ],
)
def test_refused_selections(load, text, keys, message):
    with pytest.raises(InputError, match=f"case.toml: .*{message}"):
        load(text, data=keys)
