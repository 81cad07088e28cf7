"""Optical recordings: the linearisation, a simulated task, and the bodies that are built under a probe."""

import shutil
from dataclasses import replace

import h5py
import nibabel
import numpy as np
import pytest
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation
from series_cases import DEMOS, case_file, grid_probe, imaged, resting_light, simulated

from fem_dot import InputError
from fem_dot.case.body.head import moved, optodes_of
from fem_dot.case.study import load_study
from fem_dot.geometry.heads import flattened, register
from fem_dot.io.meshes.label_volume import read_labels
from fem_dot.io.optical.snirf_writer import write_snirf
from fem_dot.methods.series import layers, variances
from fem_dot.methods.series.driver import image_series
from fem_dot.methods.series.imager import Imager, prepare
from fem_dot.methods.series.linearisation import fields_of, linearise
from fem_dot.output.gather import NodalFields, gather
from fem_dot.output.nifti import write_in_volume
from fem_dot.synthetic.recordings import responses


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    """The simulated head has a finer mesh and a deeper brain, and its optodes are not quite where stated."""
    folder, optics = tmp_path_factory.mktemp("brain"), {"optodes": str(DEMOS / "probe.csv")}
    changed = {"mesh": {"cell_size": 5}, "series": {"brain_depth": 11}, "data": {"max_distance": 40}}
    data = simulated(folder, "brain", optics=optics, **changed)["data"]
    with h5py.File(data["file"], "r+") as file:
        file["nirs/probe/sourcePos3D"][:, :2] += np.random.default_rng(0).normal(0, 0.7, (12, 2))
    return folder, {"data": data, "mesh": {"cell_size": 5}}


def test_a_task_shows_in_the_brain_and_the_scalp_stays_out(task):
    imager, series = imaged(*task)
    (region,), oxy = series.summary["regions"], series.field("HbO")
    assert (
        np.linalg.norm(np.subtract(region["centre"], [8, 4, -14.5])) < 3 and not series.summary["ambiguous"]
    )
    assert region["depth"] == pytest.approx(-region["centre"][2], abs=0.3)
    assert region["values"]["HbR"] / region["values"]["HbO"] == pytest.approx(-1 / 3, abs=0.08)
    assert 1.5 < oxy.max() < 9 and 9 <= region["peak_time"] <= 16 and series.summary["p_value"] < 0.01
    assert np.abs(oxy[series.time < 1]).max() < 0.15 * oxy.max(), "the scalp's waves leak into the baseline"
    # A frame that is refined has lost the scalp's waves, which are most of the recording.
    waves = imager.frames.trials.values
    assert np.std(waves - waves @ imager.fit.estimator.outside.T) < 0.7 * np.std(waves)
    absorption = 2.436e-4 * oxy + 1.592e-4 * series.field("HbR")
    assert np.abs(series.field("mua", wavelength_nm=850) - absorption).max() < 1e-6


def test_random_onsets_show_nothing(task):
    folder, tables = task
    onsets = np.random.default_rng(0).uniform(5, 200, 7).tolist()
    series = imaged(
        folder, tables | {"data": {"file": tables["data"]["file"]}, "series": {"onsets": onsets}}, "shuffled"
    )[1]
    assert (
        not series.summary["detected"] and series.summary["p_value"] > 0.01 and not series.field("HbO").any()
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_response_on_channels_at_random_is_not_called_nothing(task, tmp_path, seed):
    tables, random = task[1], np.random.default_rng(seed)
    copy = shutil.copy(tables["data"]["file"], tmp_path / "a.snirf")
    with h5py.File(copy, "r+") as file:
        light, time = file["nirs/data1/dataTimeSeries"], file["nirs/data1/time"][:]
        since = time[:, None] - file["nirs/stim1/data"][:, 0]
        response = np.exp(-(((since - 10) / 5) ** 2)).sum(axis=1, keepdims=True)
        changes = 4e-3 * (response * random.normal(size=light.shape[1]) + random.normal(size=light.shape))
        light[:] = light[:].mean(axis=0) * np.exp(changes)
    case = {"data": tables["data"] | {"file": str(copy)}, "mesh": {"cell_size": 8}}
    summary = imaged(tmp_path, case)[1].summary
    assert summary["p_value"] < 0.01 and summary["ambiguous"] and not summary["detected"]
    assert "change with the stimulus" in " ".join(summary["warnings"])


ON_RANKS = """
import sys
from pathlib import Path
from fem_dot.case.study import load_study
from fem_dot.methods.series import imager, layers, variances
variances.GROUP, layers.WIDTH = 50, 60
imager.Imager(load_study(Path(sys.argv[1])), checkpoint=Path(sys.argv[2]))
"""


def test_three_ranks_that_share_the_groups_and_tiles_store_the_fit_of_one(
    task, tmp_path, monkeypatch, mpirun
):
    monkeypatch.setattr(variances, "GROUP", 50)
    monkeypatch.setattr(layers, "WIDTH", 60)
    case, checkpoint = case_file(tmp_path, task[1] | {"mesh": {"cell_size": 8}}), tmp_path / "fit.npz"
    done = mpirun(3, "-c", ON_RANKS, case, checkpoint)
    assert done.returncode == 0 and checkpoint.exists(), done.stderr
    study = load_study(case)
    one, three = Imager(study).fit, Imager(study, checkpoint=checkpoint, resume=True).fit
    assert len(one.noise) > 3 * 50 and three.margins == pytest.approx(one.margins, rel=1e-4)
    for name in ("gain", "found", "missed", "outside"):
        mine, theirs = getattr(one.estimator, name), getattr(three.estimator, name)
        assert np.abs(mine - theirs).max() < 1e-4 * np.abs(mine).max(), name


def recorded(folder, data, /, **tables):
    series = resting_light(data, 20, np.random.default_rng(0))
    write_snirf(folder / "a.snirf", data, np.arange(20.0), series, {})
    return case_file(folder, {"data": {"file": "a.snirf"}, **tables})


@pytest.mark.parametrize("columns", [2, 14])
def test_the_linearisation_is_the_derivative_of_the_model(tmp_path, monkeypatch, columns):
    """The ends of the long probe do not see each other's tissue, and its tiles leave that out."""
    monkeypatch.setattr(layers, "WIDTH", 40)
    study = load_study(
        recorded(tmp_path, grid_probe(columns, 3), mesh={"cell_size": 6}, solver={"model_error": False})
    )
    setup = prepare(study)[0]
    layer = layers.layers_of(study, setup, scalp=True, lungs=False)[1]
    effects = linearise(setup, [layer]).effects[0]
    assert any(len(tile.rows) < effects.shape[0] for tile in effects.tiles) == (columns > 2)
    weights = 1e-3 * np.random.default_rng(0).uniform(size=layer.basis.shape[1])
    linear = fields_of(setup)[1][:, 1] * (effects @ weights)
    assert responses(setup.problem, [{"HbR": layer.basis @ weights}], 1)[1] == pytest.approx(linear, rel=1e-3)


def test_a_probe_in_centimetres_is_scaled_with_a_warning(tmp_path):
    data = grid_probe(2, 3)
    study = load_study(recorded(tmp_path, moved(data, optodes_of(data) / 10), mesh={"cell_size": 8}))
    assert "taken to be in cm" in study.notes[0] and optodes_of(study.problem.data) == pytest.approx(
        optodes_of(data)
    )


def on_sphere(data, radius):
    places = optodes_of(data) + [0, 0, radius]
    return moved(data, radius * places / np.linalg.norm(places, axis=1, keepdims=True))


def test_a_curved_probe_gets_a_layered_shell_that_follows_it(tmp_path):
    study = load_study(recorded(tmp_path, on_sphere(grid_probe(), 60), mesh={"cell_size": 6}))
    points = study.brain.function_space.tabulate_dof_coordinates()
    radii = np.linalg.norm(points, axis=1)[np.abs(points[:, :2]).max(axis=1) < 20]
    brain = study.brain.x.array[np.abs(points[:, :2]).max(axis=1) < 20]
    assert radii.max() == pytest.approx(60, abs=0.5) and radii.min() < 35
    assert not brain[radii > 52.5].any() and brain[radii < 47.5].min() == 1


LANDMARKS = {"Nz": [0, 50, 0], "Iz": [0, -50, 0], "LPA": [-50, 0, 0], "RPA": [50, 0, 0], "Cz": [0, 0, 50]}


def test_a_probe_is_registered_to_a_label_volume_and_exported_in_its_frame(tmp_path):
    centre, affine = (
        np.array([30.0, -20.0, 10.0]),
        np.array([[0, -2, 0, 85], [2, 0, 0, -75], [0, 0, 2.5, -45], [0, 0, 0, 1.0]]),
    )
    voxels = np.moveaxis(np.indices((56, 56, 46)), 0, -1) @ affine[:3, :3].T + affine[:3, 3]
    radii = np.linalg.norm(voxels - centre, axis=-1)
    nibabel.save(
        nibabel.Nifti1Image(np.digitize(-radii, [-50, -45, -38]).astype(np.uint8), affine),
        tmp_path / "head.nii.gz",
    )
    true, turn = on_sphere(grid_probe(3, 2), 50), Rotation.from_rotvec([0.4, -1, 0.3])
    mesh = {"file": "head.nii.gz", "cell_size": 5, "tissues": {"1": "skin", "2": "skull", "3": "Gray"}}
    path = recorded(tmp_path, moved(true, 1.05 * turn.apply(optodes_of(true)) + 200), mesh=mesh)
    with pytest.raises(InputError, match="are far from the skin"):
        load_study(path)
    with h5py.File(tmp_path / "a.snirf", "r+") as file:
        file["nirs/probe/landmarkLabels"] = list(LANDMARKS)
        file["nirs/probe/landmarkPos3D"] = 1.05 * turn.apply(list(LANDMARKS.values())) + 200
    mesh["landmarks"] = {name: (centre + place).tolist() for name, place in LANDMARKS.items()}
    study = load_study(case_file(tmp_path, {"data": {"file": "a.snirf"}, "mesh": mesh}))
    assert np.abs(optodes_of(study.problem.data) - centre - optodes_of(true)).max() < 1.25, (
        "more than half a voxel"
    )
    surface = prepare(study)[0].measurements.surface
    top = surface.centres[:, 2] > centre[2] + 38
    rays = surface.centres[top] - centre
    tilts = np.arccos(np.sum(surface.normals[top] * rays, axis=1) / np.linalg.norm(rays, axis=1))
    assert np.degrees(np.quantile(tilts, 0.9)) < 7, "the steps of the voxels are left in the surface"
    write_in_volume(tmp_path, gather({"brain": study.brain}), ["brain"], study.volume)
    image = nibabel.load(tmp_path / "result_brain.nii.gz")
    values, under = (
        image.get_fdata(),
        (voxels[..., 2] > centre[2] + 24) & (np.abs(voxels - centre)[..., :2].max(-1) < 9),
    )
    assert np.array_equal(image.affine, affine) and study.exports == ("nifti",)
    assert values[under & (radii < 32)].min() > 0.8 and values[under & (radii > 44)].max() < 0.2
    trial = {"onsets": [3], "mean_window": [2, 9]}
    quiet = case_file(tmp_path, {"data": {"file": "a.snirf"}, "mesh": mesh, "series": trial})
    summary = image_series(load_study(quiet), tmp_path / "out", progress=lambda line: None, plot=False)[1]
    estimate, variance = (
        nibabel.load(tmp_path / "out" / f"result_{n}_HbO.nii.gz") for n in ("estimate", "variance")
    )
    assert not summary["detected"] and np.array_equal(estimate.affine, affine)
    assert (
        estimate.get_fdata()[under & (radii < 32)].all()
        and variance.get_fdata()[under & (radii < 32)].min() > 0
    )
    with pytest.raises(InputError, match="must name each of the labels 1, 2, 3"):
        load_study(
            case_file(tmp_path, {"data": {"file": "a.snirf"}, "mesh": mesh | {"tissues": {"1": "scalp"}}})
        )


def test_a_linear_field_is_exact_in_just_the_labelled_voxels_of_the_mesh(tmp_path):
    """The mesh reaches beyond the volume, and some of its faces pass through the voxels' centres."""
    random, affine = np.random.default_rng(0), np.diag([2.0, -1, 1.5, 1])
    labels = random.uniform(size=(9, 10, 11)) > 0.1
    nibabel.save(nibabel.Nifti1Image(labels.astype(np.uint8), affine), tmp_path / "head.nii")
    volume = read_labels(tmp_path / "head.nii")
    corners = [2, 3, -2] + np.indices((2, 2, 2)).reshape(3, -1).T * [10, 4, 9]
    points = volume.centres(np.vstack([corners, random.uniform(corners[0], corners[-1], (30, 3))]))
    nodal = NodalFields(np.arange(38), points, Delaunay(points).simplices, {"ramp": 50 + points @ [1, 2, 3]})
    write_in_volume(tmp_path, nodal, ["ramp"], volume)
    voxels = np.moveaxis(np.indices(labels.shape), 0, -1)
    inside = labels & ((voxels >= corners[0]) & (voxels <= corners[-1])).all(axis=-1)
    ramp = inside * (50 + volume.centres(voxels) @ [1, 2, 3])
    assert nibabel.load(tmp_path / "result_ramp.nii.gz").get_fdata() == pytest.approx(ramp, rel=1e-6)


def test_a_drawn_layout_takes_the_distances_of_the_head_and_keeps_its_frame():
    drawn = optodes_of(grid_probe(3, 3))
    worn = drawn * [1.3, 0.8, 1]
    places = flattened(Rotation.from_rotvec([1, 2, 0]).apply(worn) + 50, drawn, 55)
    assert np.abs(places - worn).max() < 0.2


def test_swapped_ears_are_refused():
    with pytest.raises(InputError, match="mirror image"):
        register(LANDMARKS | {"LPA": LANDMARKS["RPA"], "RPA": LANDMARKS["LPA"]}, LANDMARKS)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"data": {"file": "a.snirf", "stimulus": "tap"}},
            "a.snirf: there is no stimulus 'tap'; it has none",
        ),
        ({"data": {"file": "a.snirf", "window": [5, 1]}}, "the start must come first"),
        ({"electrodes": {"count": 16}}, r"\[electrodes\] does not go with"),
        ({"output": {"exports": ["toast"]}}, 'exports only "nifti"'),
    ],
)
def test_a_bad_case_is_refused_by_name(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        load_study(recorded(tmp_path, grid_probe(2, 2), **tables))


def test_wavelengths_that_cannot_part_the_haemoglobins_are_refused(tmp_path):
    data = grid_probe(2, 2)
    with pytest.raises(InputError, match="cannot tell HbO from HbR"):
        load_study(
            recorded(tmp_path, replace(data, wavelength_nm=np.where(data.wavelength_nm > 800, 851.0, 850.0)))
        )
