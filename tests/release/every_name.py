"""Use every public name, argument, command, flag and case-file key of release 0.1.0, and read every output.

    python tests/release/every_name.py FOLDER

It stands for users' programs, so a later release must run it unchanged. It leaves its case files in FOLDER,
and in FOLDER/used.json the commands that it ran and the outputs that it read.
"""

from mpi4py import MPI  # isort: split

import csv
import io
import json
import os
import runpy
import shutil
import sys
from collections.abc import Mapping
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import basix.ufl
import h5py
import meshio
import numpy as np
import scipy.io
import tomli_w
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

import fem_dot
from fem_dot import compare, examples, meshes, tanks

type Table = dict[str, Any]

FIXTURES = Path(__file__).resolve().parent / "fixtures"
COMM = MPI.COMM_WORLD
USED: Table = {"commands": [], "result.vtu": [], "summary.json": [], "fit.csv": []}

SQUARE = {"shape": "rectangle", "size": [1.0, 1.0], "cells": [8, 8]}
DISC = {"shape": "disc", "radius": 25.0, "cell_size": 5.0}
SIGMA = {"background": 1.0, "bounds": [0.1, 10.0]}
KNOWN = {"background": 1.0, "known": True}
TISSUE = {"mua": {"background": 0.01, "bounds": [0.002, 0.05]}, "musp": KNOWN}


class Output(dict[str, Any]):
    """The contents of an output file, which notes each name that is read."""

    def __init__(self, file: str, contents: Mapping[str, Any]) -> None:
        super().__init__(contents)
        self.file = file

    def __getitem__(self, name: str) -> Any:
        USED[self.file].append(name)
        return super().__getitem__(name)


def command(line: str, status: int = 0) -> str:
    """Run `python -m fem_dot LINE` in this process, and return its standard output."""
    USED["commands"].append(line.split())
    sys.argv, ended = ["fem-dot", *line.split()], None
    with redirect_stdout(io.StringIO()) as printed:
        try:
            runpy.run_module("fem_dot", run_name="__main__")
        except SystemExit as end:
            ended = end.code or 0
    assert ended == status, f"fem-dot {line} ended with status {ended}"
    return printed.getvalue()


def write(**tables: Any) -> str:
    """Write a new case file, and return its name."""
    path = Path(f"case-{len(list(Path().glob('case-*.toml')))}.toml")
    path.write_text(tomli_w.dumps(tables))
    return path.name


def load(**tables: Any) -> fem_dot.Case:
    return fem_dot.load_case(path=write(**tables), comm=COMM)


def outputs(folder: str) -> tuple[Output, Output, Output]:
    """The summary, the point data and the columns of the fit."""
    with open(f"{folder}/fit.csv", newline="") as file:
        columns = {
            name: np.array(cells, str if name == "quantity" else float)
            for name, *cells in zip(*csv.reader(file), strict=True)
        }
    return (
        Output("summary.json", json.loads(Path(folder, "summary.json").read_text())),
        Output("result.vtu", meshio.read(f"{folder}/result.vtu").point_data),
        Output("fit.csv", columns),
    )


def extent(mesh: Mesh) -> list[float]:
    return np.ptp(mesh.geometry.x, axis=0)[: mesh.geometry.dim].tolist()


def near(value: Any, expected: Any, tolerance: float = 1e-9) -> bool:
    return bool(np.allclose(value, expected, rtol=0, atol=tolerance))


def use_meshes() -> None:
    rim = (np.array([[1.0, 0.0, 0.0], [-1.0, 0.0, 0.0]]), 0.4)
    assert near(extent(meshes.rectangle(size=(2, 1), cells=(4, 2), comm=COMM)), [2, 1])
    assert near(extent(meshes.box(size=(3, 2, 1), cells=(3, 2, 1), comm=COMM)), [3, 2, 1])
    assert near(extent(meshes.ball(radius=1, cell_size=0.5, comm=COMM)), 2)
    disc = meshes.disc(radius=1, cell_size=0.3, comm=COMM, electrodes=(rim[0][:, :2], 0.4), edge_size=0.1)
    assert near(extent(disc), 2, 0.1)
    can = meshes.cylinder(radius=1, height=1, cell_size=0.3, comm=COMM, electrodes=rim, edge_size=0.2)
    assert near(extent(can), [2, 2, 1], 0.1)


def use_cauchy_data() -> None:
    side = np.arange(24) / 24
    edge = np.hstack([[side, 0 * side], [1 + 0 * side, side], [1 - side, 1 + 0 * side], [0 * side, 1 - side]])
    experiment, points, flux = np.repeat([1, 2], 96), np.vstack([edge.T, edge.T]), edge.ravel() - 0.5
    layout = fem_dot.CauchyData(experiment=experiment, points=points, flux=flux, noise=0.002)
    disc = fem_dot.Inclusion(shape="disc", centre=[0.3, 0.6], width=0.3, value=4.0, inner_width=0.0)
    assert disc.contains(x=np.array([[0.3, 0.9], [0.6, 0.9]])).tolist() == [True, False]
    fine = meshes.rectangle((1, 1), (24, 24))
    sigma = fem_dot.Phantom(background=1.0, inclusions=[disc])
    data = fem_dot.CauchyData(
        experiment=experiment,
        points=points,
        flux=flux,
        value=fem_dot.simulate(mesh=fine, data=layout, medium={"sigma": sigma, "mu": 1.0}, seed=1).value,
        reference=fem_dot.simulate(fine, layout, {"sigma": 1.0, "mu": 1.0}, degree=2, seed=2).value,
        noise=0.002,
        origin=layout.origin,
    )
    mesh = meshes.rectangle((1, 1), (16, 16))
    regions = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    regions.interpolate(lambda x: 1.0 + (x[0] > 0.8))
    coefficients = {
        "sigma": fem_dot.Coefficient(1.0, bounds=(0.1, 10.0), fit="regions", contrast=8.0, unit="S/m"),
        "mu": fem_dot.Coefficient(background=lambda x: 1 + 0 * x[0]),
    }
    problem = fem_dot.Problem(mesh=mesh, data=data, coefficients=coefficients, regions=regions)
    settings = fem_dot.Settings(
        method="gauss-newton",
        prior="h1",
        degree=1,
        norm="weighted",
        max_iterations=20,
        sparsity=3.0,
        model_weight=np.inf,
        guide=True,
        threshold=0.5,
        product="whitened",
        restrict=False,
        initial_value={"sigma": 3.0},
        structural_prior=True,
        memory_gb=2.0,
        petsc_options={"ksp_type": "preonly"},
    )
    lines: list[str] = []
    result = fem_dot.reconstruct(
        problem=problem, settings=settings, progress=lines.append, checkpoint="run.npz", resume=True
    )
    assert lines and Path("run.npz").is_file()
    inside, outside, beyond = result.sample(name="sigma", points=[[0.3, 0.6], [0.7, 0.2], [2.0, 2.0]])
    assert inside > 2 and near(outside, 1, 0.2) and np.isnan(beyond)
    assert result.summary["unknowns"]["sigma"] == {"unit": "S/m", "bounds": [0.1, 10.0], "contrast": 8.0}

    found = compare.compare(result=result, truth={"sigma": [disc]})["sigma"]
    assert found.position_error < 0.1 and found.dice > 0.5 and found.found >= found.true == 1
    assert found == compare.Comparison(
        position_error=found.position_error, dice=found.dice, found=found.found, true=1
    )
    judged = compare.with_truth(result=result, truth={"sigma": [disc]})
    fem_dot.Result(fields=judged.fields, summary=judged.summary, fit=judged.fit).save(folder="a", plot=False)
    summary, fields, _ = outputs("a")
    assert summary["kind"] == "cauchy" and summary["discretisation_error"] > 0
    assert fields["flux_1"].shape == fields["flux_2"].shape == (17**2, 3)
    assert fields["error_estimate"].min() >= 0 and near(fields["mu"], 1) and fields["sigma"].max() > 2

    case = fem_dot.Case(
        problem=problem, settings=settings, exports=("toast",), truth={}, node_count=17**2, nodes=None
    )
    case.save(result=result, folder="b", plot=False)
    assert Path("b/result_sigma.nim").is_file()

    weighted = fem_dot.Settings(method="adi", max_iterations=2, alpha={"sigma": 1e-3}, beta={"sigma": 2e-3})
    used = fem_dot.reconstruct(problem, weighted).summary["settings"]
    assert (used["alpha"]["sigma"], used["beta"]["sigma"]) == (1e-3, 2e-3)

    starved = fem_dot.Settings(petsc_options={"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1})
    for error, options in ((fem_dot.InputError, {"resume": True}), (fem_dot.NumericalError, {})):
        try:
            fem_dot.reconstruct(problem, starved, **options)
        except error:
            continue
        raise AssertionError(f"there was no {error.__name__}")


def use_optode_data() -> None:
    case = fem_dot.load_case(FIXTURES / "spectral" / "case.toml")
    read = case.problem.data
    data = fem_dot.OptodeData(
        sources=fem_dot.Optodes(positions=read.sources.positions, width=0.0, fixed=False),
        detectors=fem_dot.Optodes(positions=read.detectors.positions, origin=read.detectors.origin),
        links=read.links,
        amplitude=read.amplitude,
        phase=read.phase,
        reference_amplitude=read.reference_amplitude,
        reference_phase=read.reference_phase,
        frequency_mhz=100.0,
        refractive_index=1.37,
        boundary="keijzer",
        light_speed=2.99792458e11,
        wavelength_nm=read.wavelength_nm,
        extinction={"HbO": {690: 0.07, 830: 0.22}, "Hb": {690: 0.5, 830: 0.16}},
        noise=0.01,
        phase_noise_deg=0.3,
        origin=read.origin,
    )
    fem_dot.reconstruct(replace(case.problem, data=data), case.settings).save("spectral-result", plot=False)
    summary, fields, _ = outputs("spectral-result")
    assert near(summary["inclusions"][0]["centre"], [10, 7], 3)
    assert near(fields["at_830nm_mua"], 0.22 * fields["HbO"] + 0.16 * fields["Hb"])
    assert near(fields["at_830nm_musp"], 1 / 0.83)


def use_electrode_data() -> None:
    case = fem_dot.load_case(FIXTURES / "electrodes" / "case.toml")
    read = case.problem.data
    data = fem_dot.ElectrodeData(
        centres=read.centres,
        width=0.25,
        height=None,
        injections=read.injections,
        patterns=read.patterns,
        voltages=read.voltages,
        reference=read.reference,
        contact_impedance=0.0125,
        noise=0.0005,
        length_unit="m",
        origin=read.origin,
    )
    coefficients = {"sigma": fem_dot.Coefficient(1.0, (0.05, 20.0), fit=True)}
    result = fem_dot.reconstruct(fem_dot.Problem(case.problem.mesh, data, coefficients), tanks.SETTINGS)
    assert (result.summary["kind"], result.summary["length_unit"]) == ("electrodes", "m")
    image, truth = tanks.image(result=result, pixels=40), np.zeros((40, 40), int)
    truth[10:20, 23:33] = 1
    assert image[15, 28] == 1 and tanks.score(truth=truth, labels=image) > 0.7

    pairs = np.eye(32) - np.roll(np.eye(32), 1, axis=0)
    scipy.io.savemat("data.mat", {"Inj": pairs, "Mpat": pairs, "Uel": np.full((32 * 32, 1), 2.0)})
    scipy.io.savemat("ref.mat", {"Injref": pairs, "Mpat": pairs, "Uelref": np.ones((32 * 32, 1))})
    tank = tanks.problem(data="data.mat", reference="ref.mat", level=2, comm=COMM)
    assert near(extent(tank.mesh), 0.23, 0.001) and np.isnan(tank.data.voltages[0]).all()
    coarse = {"cell_size": 0.03, "edge_size": 0.02}
    kept = [
        np.isfinite(load(mesh=coarse, data={"file": "data.mat", "level": level}).problem.data.voltages).sum()
        for level in range(1, 8)
    ]
    assert kept[0] == 32 * 32 and (np.diff(kept) < 0).all()


class Reaction(fem_dot.Model):
    """The equation -div grad u + c u = f, with u = 0 on the boundary."""

    coefficients = ("c",)

    def state_space(self, mesh: Mesh, degree: int) -> fem.FunctionSpace:
        parts = [basix.ufl.element(family, mesh.basix_cell(), degree) for family in ("RT", "Lagrange")]
        return fem.functionspace(mesh, basix.ufl.mixed_element(parts))

    def residuals(self, state: Any, q: Mapping[str, Any], source: Any) -> list[fem_dot.Residual]:
        p, u = ufl.split(state)
        flux = fem_dot.Residual(expression=p + ufl.grad(u), measure=ufl.dx, weight=1)
        return [flux, fem_dot.Residual(ufl.div(p) + q["c"] * u - source)]

    def boundary_conditions(self, state: Any, source: Any) -> list[Any]:
        return [ufl.split(state)[1]]

    def observe(self, state: Any) -> Any:
        return ufl.split(state)[1]

    def weak_form(self, state: Any, test: Any, q: Mapping[str, Any], source: Any) -> Any:
        return super().weak_form(state, test, q, source)

    def reduced(self) -> fem_dot.Model:
        return super().reduced()


def use_own_model() -> None:
    model, sources = Reaction(), [lambda x: 1 + 0 * x[0], lambda x: x[0] - 0.5, lambda x: x[1] - 0.5]
    small, mesh, fine = (meshes.rectangle((1, 1), (cells, cells)) for cells in (3, 16, 20))
    figures = fem_dot.check_model(model=model, mesh=small, source=sources[0], medium={"c": 10.0}, degree=1)
    assert max(figures["linearity"], figures["affinity"], figures["symmetry"]) <= 1e-9
    assert figures["taylor_order"] >= 1.8
    layout = fem_dot.PointData(sources=sources, points=(np.argwhere(np.ones((7, 7))) + 1) / 8, noise=0.005)
    truth = fem_dot.Phantom(10.0, [fem_dot.Inclusion("disc", [0.35, 0.6], 0.3, 40.0)])
    data = fem_dot.PointData(
        sources=sources,
        points=layout.points,
        values=fem_dot.simulate(fine, layout, {"c": truth}, model=model).values,
        reference=fem_dot.simulate(fine, layout, {"c": 10.0}, model=model, seed=1).values,
        noise=0.005,
        origin=layout.origin,
    )
    problem = fem_dot.Problem(mesh, data, {"c": fem_dot.Coefficient(10.0, (1.0, 100.0))}, model=model)
    result = fem_dot.reconstruct(problem)
    assert result.summary["kind"] == "points" and result.sample("c", [[0.35, 0.6]])[0] > 20


def use_examples() -> None:
    assert list(examples.EXAMPLES)[:5] == ["1", "2.1", "2.2", "3", "4"]
    case = examples.paper_example(name="2.1", method="adi", noise=0.01, fluxes=2, cells=8, seed=1, comm=COMM)
    assert case.settings.method == "adi" and len(set(case.problem.data.experiment)) == 2
    for name, method, prior, options in (
        ("1", "dsm", "h1", "--noise paper --seed 3 -o"),
        ("2.1", "gauss-newton", "two-valued", "--noise paper --resume -o"),
        ("2.2", "output-ls", "tv", "--noise 0.01 -o"),
        ("3", "dsm", "h1", "--fluxes 2 --output"),
        ("4", "adi", "h1", "--noise paper -o"),
    ):
        command(f"example {name} --cells 8 --method {method} --prior {prior} --no-plot {options} example")
        summary = outputs("example")[0]
        assert summary["method"] == method and "sigma" in summary["comparison"]


def use_commands() -> None:
    assert command("--version").startswith("fem-dot ")
    assert command("check cauchy/case.toml")
    command("check missing.toml", status=2)
    brief = write(
        mesh=SQUARE, sigma=SIGMA, mu=KNOWN, data={"file": "cauchy/boundary.csv"}, solver={"max_iterations": 2}
    )
    for method, prior in (("gauss-newton", "two-valued"), ("output-ls", "tv"), ("adi", "h1"), ("dsm", "h1")):
        assert command(f"reconstruct {brief} --output brief --method {method} --prior {prior} --no-plot")
        assert outputs("brief")[0]["method"] == method
    # A window would wait to be closed, so the folder is one that holds no result.
    with redirect_stderr(io.StringIO()) as message:
        command("plot cauchy --show", status=2)
    assert "cauchy" in message.getvalue() and "--show" not in message.getvalue()


def use_simulation() -> None:
    def simulated(options: str = "-o", **tables: Any) -> Any:
        command(f"simulate {write(**tables)} {options} simulated")
        return fem_dot.load_case("simulated/case.toml").problem.data

    def inclusions(centre: list[float], *shapes: str) -> Table:
        common = {"centre": centre, "width": 0.4, "inner_width": 0.1, "value": 3.0}
        return SIGMA | {"inclusions": [common | {"shape": shape} for shape in shapes]}

    flat = {"mesh": SQUARE, "sigma": inclusions([0.5, 0.5], "disc", "square", "ring"), "mu": KNOWN}
    flat |= {"data": {"noise": 0.01}, "simulation": {"seed": 5, "refine": 1, "reference": True, "fluxes": 3}}
    first, same, other = (simulated(options, **flat) for options in ("-o", "--seed 5 -o", "--seed 6 -o"))
    assert len(set(first.experiment)) == 3 and first.reference is not None
    assert near(first.value, same.value) and not near(first.value, other.value)
    solid = simulated(
        "--output",
        mesh={"shape": "box", "size": [1, 1, 1], "cells": [3, 3, 3], "corner": [1, 1, 1]},
        sigma=inclusions([1.5, 1.5, 1.5], "ball", "cube"),
        mu=KNOWN,
        simulation={"fluxes": [[2, 1, 0, 0]]},
    )
    assert near(solid.points.min(), 1) and near(solid.flux, 2 + solid.points[:, 0])
    ring = {"count": 6, "width": 8.0, "first_angle_deg": 90, "clockwise": True, "contact_impedance": 0.1}
    for injections in ("adjacent", "opposite", "trigonometric"):
        data = simulated(
            mesh=DISC | {"edge_size": 4.0},
            electrodes=ring,
            sigma=SIGMA,
            simulation={"injections": injections, "refine": 1, "reference": False},
        )
        assert near(data.centres[0], [0, 25], 1e-6) and data.centres[1, 0] > 0
        carrying = np.flatnonzero(data.injections[:, 0]).tolist()
        assert carrying == {"adjacent": [0, 1], "opposite": [0, 3]}.get(injections) or len(carrying) > 2


def use_mesh_and_solver_keys() -> None:
    Path("quadrupoles.csv").write_text("a,b,m,n,voltage\n1,2,3,4,-0.5\n2,3,4,1,-0.5\n")
    can = load(
        mesh={"shape": "cylinder", "radius": 1.0, "height": 1.0, "cell_size": 0.5},
        electrodes={"count": 4, "width": 0.5, "height": 0.3, "contact_impedance": "fit"},
        data={"file": "quadrupoles.csv"},
    ).problem
    assert near(can.data.height, 0.3) and can.data.contact_impedance is None
    Path("poles.csv").write_text("experiment,x,y,z,flux,value\n1,0,0,1,1,1\n1,0,0,-1,-1,-1\n")
    sphere = {"shape": "ball", "radius": 1.0, "cell_size": 0.5}
    assert near(extent(load(mesh=sphere, sigma=SIGMA, mu=KNOWN, data={"file": "poles.csv"}).problem.mesh), 2)

    sigma = {"background": "fit", "start": 2.0, "contrast": 5.0, "unit": "S/m"}
    sigma |= {"alpha": 0.1, "beta": 0.2, "initial_value": 3.0}
    solver = {"degree": 2, "max_iterations": 7, "sparsity": 2.0, "model_weight": 10.0, "threshold": 0.4}
    solver |= {"guide": False, "restrict": True, "structural_prior": False, "memory_gb": 2.0}
    for method, prior, norm, product in (
        ("gauss-newton", "two-valued", "weighted", "whitened"),
        ("output-ls", "tv", "weighted", "whitened"),
        ("adi", "h1", "plain", "sobolev"),
        ("dsm", "h1", "plain", "sobolev"),
    ):
        solver |= {"method": method, "prior": prior, "norm": norm, "product": product}
        case = load(
            format_version=1,
            mesh=SQUARE,
            sigma=sigma,
            mu=KNOWN,
            data={"file": "cauchy/boundary.csv"},
            solver=solver | {"petsc": {"ksp_type": "cg"}},
        )
        weights = {key: {"sigma": sigma[key]} for key in ("alpha", "beta", "initial_value")}
        assert case.settings == fem_dot.Settings(**solver, **weights, petsc_options={"ksp_type": "cg"})
    given = case.problem.coefficients["sigma"]
    assert (given.background, given.fit, given.contrast, given.unit) == (2.0, True, 5.0, "S/m")


def use_toast_keys() -> None:
    Path("toast.msh").write_text(
        "MeshData 5.0\n\nNodeList 5 1\nB[0 0]R0\nB[4 0]R0\nB[4 4]R0\nB[0 4]R0\nN[1 2]R1\n\n"
        "ElementList 4\no 1 2 5\no 2 3 5\no 3 4 5\no 4 1 5\n\n"
        "[ParameterList]\nSize 5\nParam1 MUA\nParam2 KAPPA\nParam3 N\nData\n" + "0.02 0.33 1.4\n" * 5
    )
    Path("toast.qm").write_text(
        "QM file 2D\nDimension 2\n\nSourceList 1\n0 2\n\nMeasurementList 2\n2 0\n2 4\n\nLinkList\n2: 0 1\n"
    )
    Path("fmod.fem").write_text("[-7.5 -3.25]\n")
    Path("farg.fem").write_text("[-0.5 -0.125]\n")
    Path("mua.csv").write_text("node,value\n" + "".join(f"{node},0.03\n" for node in range(1, 6)))
    files = {"file": "fmod.fem", "reference": "fmod.fem"}
    files |= {"phase_file": "farg.fem", "reference_phase_file": "farg.fem"}
    optics = {"optodes": "toast.qm", "frequency_mhz": 50.0, "refractive_index": 1.5, "light_speed": 3e11}
    optics |= {"source_width": 0.5, "detector_width": 0.25}
    for background, value, fixed, boundary in (
        ("mesh", 0.02, "sources", "keijzer"),
        ("fit-regions", 0.02, "detectors", "fresnel"),
        ({"0": 0.04, "1": 0.04}, 0.04, True, 2.5),
        ("mua.csv", 0.03, False, 1.0),
    ):
        problem = load(
            mesh={"file": "toast.msh"},
            optics=optics | {"fixed": fixed, "boundary": boundary},
            mua={"background": background, "bounds": [0.001, 0.1]},
            data=files,
        ).problem
        data, mua = problem.data, problem.coefficients["mua"]
        assert mua.background == value and (mua.fit == "regions") == (background == "fit-regions")
        assert (data.boundary, data.sources.fixed) == (boundary, fixed in (True, "sources"))
    assert near(data.phase, [0.5, 0.125]) and near(data.reference_phase, data.phase)
    assert (data.frequency_mhz, data.refractive_index, data.light_speed) == (50.0, 1.5, 3e11)
    assert (data.sources.width, data.detectors.width) == (0.5, 0.25)


def use_snirf_keys() -> None:
    time = np.arange(40.0)
    with h5py.File("run.snirf", "w") as file:
        nirs = file.create_group("nirs")
        nirs["metaDataTags/LengthUnit"], nirs["metaDataTags/FrequencyUnit"] = "mm", "MHz"
        nirs["probe/wavelengths"], nirs["probe/frequencies"] = [830.0], [100.0]
        nirs["probe/sourcePos2D"], nirs["probe/detectorPos2D"] = [[0.0, 0.0]], [[20.0, 0.0]]
        nirs["stim1/name"], nirs["stim1/data"] = "tap", [[20.0, 10.0, 1.0]]
        for block in (1, 2):
            series = np.column_stack([block * np.where(time < 20, 1.0, 3.0), np.full(40, 0.5)])
            nirs[f"data{block}/time"], nirs[f"data{block}/dataTimeSeries"] = time, series
            channels = nirs.create_group(f"data{block}/measurementLists")
            channels["dataType"] = [101, 102]
            for key in ("sourceIndex", "detectorIndex", "wavelengthIndex", "dataTypeIndex"):
                channels[key] = [1, 1]
    keys = {"file": "run.snirf", "window": [0, 10], "baseline": [-20, 0], "stimulus": "tap", "block": 2}
    for unit, sign, lag in (("rad", "lag", 0.5), ("deg", "lead", -np.radians(0.5))):
        table = keys | {"phase_unit": unit, "phase_sign": sign, "wavelength_nm": 830}
        data = load(mesh={"cell_size": 10.0, "height": 30.0}, data=table, **TISSUE).problem.data
        assert near(data.amplitude, 6) and near(data.reference_amplitude, 2) and near(data.phase, lag)


def read_every_output() -> None:
    name = write(
        mesh=DISC | {"cell_size": 2.8},
        optics={"ring": 10, "frequency_mhz": 100.0},
        mua=TISSUE["mua"],
        musp={"background": 1.0, "bounds": [0.2, 5.0]},
        data={"file": "optodes/measurements.csv", "reference": "optodes/reference.csv"}
        | {"noise": 0.01, "phase_noise_deg": 0.3},
        output={"exports": ["nirfast", "toast", "nifti", "xdmf"], "truth": "optodes/truth.toml"},
    )
    command(f"reconstruct {name} -o result --no-plot --resume")
    summary, fields, fit = outputs("result")
    assert summary["format_version"] >= 1 and summary["method"] == "gauss-newton"
    assert summary["detected"] is True and summary["signal_to_noise"] > summary["detection_level"] > 0
    assert summary["converged"] is True and summary["stop_reason"] and 0 < summary["chi_squared"] < 9
    assert summary["forward_solves"] >= summary["iterations"] == len(summary["history"]) > 0
    found = next(each for each in summary["inclusions"] if each["coefficient"] == "mua")
    assert near(found["centre"], [10, 7], 3) and near(found["size"], 14, 7)
    assert found["sign"] == "higher" and 0.0125 < found["value"] <= 0.05
    assert summary["comparison"]["mua"]["position_error"] < 3 and summary["comparison"]["mua"]["dice"] > 0.5
    assert isinstance(summary["warnings"], list) and summary["timings"]["total"] > 0
    assert near(summary["backgrounds"]["mua"], 0.01) and 0 < summary["reference_misfit"] < 0.1
    assert summary["noise"]["estimated"] is False and summary["settings"]["threshold"] > 0
    assert summary["unknowns"]["mua"]["bounds"] == [0.002, 0.05] and summary["length_unit"] == "mm"
    assert summary["instrument"]["frequency_mhz"] == 100 and len(summary["sensors"]["sources"]) == 10
    assert set(summary["files"]) == set(os.listdir("result"))
    assert {"result.param", "result_mua.nim", "result_mua.nii", "result.xdmf"} <= set(summary["files"])

    assert near(fields["mu"], fields["mua"])
    assert near(fields["sigma"], 1 / (3 * (fields["mua"] + fields["musp"])))
    assert near(fields["background_mua"], 0.01) and fields["true_mua"].max() == 0.025
    assert 0 <= fields["index_mua"].min() < fields["index_mua"].max() <= 1 and fields["initial_mua"].min() > 0
    assert {0, 2} <= set(fields["segments_mua"]) <= {0, 1, 2}
    assert fields["node"].tolist() == list(range(1, len(fields["mua"]) + 1))

    assert set(fit["quantity"]) == {"ln amplitude", "phase lag (rad)"}
    assert set(fit["source"]) == set(fit["detector"]) == set(range(1, 11)) and set(fit["used"]) <= {0, 1}
    left, signal = ((fit["measured"] - fit[column]) / fit["std"] for column in ("fitted", "background"))
    assert np.mean(left**2) < 9 < np.mean(signal**2)


def main(folder: Path) -> None:
    for kind in ("cauchy", "optodes", "spectral", "electrodes"):
        shutil.copytree(FIXTURES / kind, folder / kind)
    os.chdir(folder)
    use_meshes()
    use_cauchy_data()
    use_optode_data()
    use_electrode_data()
    use_own_model()
    use_examples()
    use_commands()
    use_simulation()
    use_mesh_and_solver_keys()
    use_toast_keys()
    use_snirf_keys()
    read_every_output()
    Path("used.json").write_text(json.dumps(USED))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
