"""Results that must not depend on the number of ranks. `python maths_ranks.py JOB [FILE]` runs a job."""

from mpi4py import MPI  # isort: split

import pickle
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import scipy.sparse as sparse
from dolfinx import fem
from dolfinx import mesh as meshes
from maths_cases import case, forward_of, medium, problem_of, run_adi, setup_of, wave
from maths_guards import guards

from fem_dot import InputError, NumericalError, refine_mesh, simulate
from fem_dot.algebra.systems import System
from fem_dot.geometry.distribute import from_slices, share
from fem_dot.geometry.graph import Graph
from fem_dot.methods.report.flux import flux_fields


def in_input_order(graph, owned):
    numbers, rows = (
        np.concatenate(graph.layout.comm.allgather(part)) for part in (graph.numbers[: len(owned)], owned)
    )
    return rows[np.argsort(numbers)]


def graph_of(mesh):
    return Graph(fem.functionspace(mesh, ("Lagrange", 1)))


def products(mesh, data, background, **options):
    """The data, a compressed Jacobian, and the derivatives along one field."""
    graph, names = graph_of(mesh), list(background)[:2]
    with forward_of(mesh, data, background, **options) as forward:
        # The second medium is assembled by the tensors, and its adjoints come with its states.
        forward.combined(
            forward.solve(medium(mesh, background, 0.1)), names, sparse.eye_array(1, graph.layout.size)
        )
        solution = forward.solve(medium(mesh, background))
        basis = np.random.default_rng(0).standard_normal((3, len(solution.predicted)))
        jacobian = forward.jacobian(solution, names, basis).reshape(graph.layout.owned, 3 * len(names))
        combined = forward.combined(solution, names, sparse.csr_array(wave(mesh, 4)[None]))
    return [solution.predicted, in_input_order(graph, jacobian), combined]


def adi(*problem):
    """The image and the functional after a few steps, with the floor and without."""
    found = []
    for floor in (True, False):
        setup = setup_of(
            *problem, method="adi", floor=floor, max_iterations=3 if floor else 5, model_error=False
        )
        image, unknowns = run_adi(setup), setup.unknowns
        found.append(in_input_order(unknowns.graph, image.x.reshape(-1, len(unknowns.names))))
        found.append(np.array([step["J"] for step in image.history]))
    assert image.history[-1]["round"] > 1, "sampling about a medium is to be compared too"
    return found


def components(mesh):
    """A U that leaves a rank and returns to it, a band beside it, and a single node."""
    graph = graph_of(mesh)
    x, y = np.rint(8 * graph.coordinates.T)
    member = ((y == 0) | (y == 2) | (y == 4) | ((x == 8) & (y == 1))) | ((x == 4) & (y == 7))
    count, parts = graph.components(member)
    assert count == 3 and graph.components(member & False)[0] == 0
    assert (graph.layout.extended(parts[: graph.layout.owned] * 1.0) == parts).all()
    return [in_input_order(graph, parts[: graph.layout.owned])]


@contextmanager
def costly(worth=200):
    """Take every factorisation to be worth so many right-hand sides, and shortcuts to pay."""
    with patch.object(System, "worth", lambda _: worth), patch("fem_dot.forward.problem.COSTLY", 0):
        yield


def with_ball(mesh, background, place, radius, factor=3):
    """A medium with a ball on the body's first axis. Its place and radius are shares of the body's width."""
    x = graph_of(mesh).coordinates
    low, high = mesh.comm.allreduce(x.min(), MPI.MIN), mesh.comm.allreduce(x.max(), MPI.MAX)
    ball = np.linalg.norm((x - low) / (high - low) - [place, 0.5], axis=1) < radius
    contrasts = {name: 0.1 if name == "scatter_power" else factor - 1 for name in background}
    return {name: value * (1 + contrasts[name] * ball) for name, value in background.items()}


def local_changes(comm, kind, degree=1):
    """Data and Jacobians as a ball moves through a body, and the count of factorisations after each move."""
    mesh, data, background = case(kind, comm, rings=12)
    graph, found = graph_of(mesh), []
    with forward_of(mesh, data, background, degree=degree) as forward:
        # The fifth ball touches the boundary, and the last is too large to count as local.
        for ball in (0.5, 0), (0.5, 0), (0.5, 0.13), (0.55, 0.13), (0.95, 0.11), (0.5, 0), (0.5, 0.45):
            solution = forward.solve(with_ball(mesh, background, *ball), nearby=True)
            basis = np.random.default_rng(0).standard_normal((2, len(solution.predicted)))
            jacobian = forward.jacobian(solution, list(background), basis).reshape(len(graph.mass), -1)
            found.append((solution.predicted, in_input_order(graph, jacobian), factorisations(forward)))
    return [np.array(each) for each in zip(*found, strict=True)]


def factorisations(forward):
    solver = forward.equation._solver
    return sum(each.factorisations for each in getattr(solver, "_systems", [solver]))


def two(comm):
    mesh, data, background = case("cauchy")
    found = {"adi": adi(*case("cauchy", comm)), "adi of optodes": adi(*case("cw", comm))}
    return {**found, "adi beside an idle rank": adi(scattered(mesh, comm, [1] * 7), data, background)}


def three(comm):
    found = {
        kind: products(*case(kind, comm))
        for kind in ("cauchy", "cauchy-3d", "modulated", "gaussian", "electrodes", "fluorescence", "indexed")
    }
    # Four operators are dealt out to three ranks in two rounds, and two operators share them.
    found["dealt"] = products(*case("curves", comm)) + products(*case("spectral", comm))
    with patch("fem_dot.algebra.replicas.ENTRIES", 1):
        found["in batches"] = products(*case("spectral", comm)) + products(*case("cw", comm))
    with patch.multiple("fem_dot.runtime.resources", SMALL=0, ALL_RANKS=0):
        found["split"] = products(*case("spectral", comm)) + products(*case("fluorescence", comm))
    mesh, data, background = case("curves", comm)
    found["curves"] = [
        simulate(mesh, replace(data, photons=None, dark_counts=0), background, degree=1).counts
    ]
    mesh, data, background = case("calderon", comm)
    found["no absorption"] = products(mesh, data, background) + products(mesh, data, background, norm="plain")
    history = refine_mesh(problem_of(*case("cauchy", comm)), 2e-3)[1]
    found["refinement"] = [np.array([step[key] for step in history]) for key in ("nodes", "bound")]
    found["first order"] = products(*case("cauchy", comm), norm="plain")
    found["adi"], found["components"] = adi(*case("cauchy", comm)), components(case("cauchy", comm)[0])
    # DOLFINx's own meshes have ghost cells, which ours lack.
    _, data, background = case("cauchy")
    ghosted = meshes.create_unit_square(comm, 8, 8, ghost_mode=meshes.GhostMode.shared_facet)
    found["ghosted"] = products(ghosted, data, background) + components(ghosted)
    setup = setup_of(ghosted, data, background)
    fields, error = flux_fields(setup, setup.unknowns.background)
    flux = fields["flux_2"].x.array.reshape(-1, 2)[: setup.unknowns.layout.owned]
    found["flux"] = [in_input_order(setup.unknowns.graph, flux), np.array(error)]
    found["simulation"] = [simulate(ghosted, data, {"sigma": lambda x: 1 + (x[0] > 0.7), "mu": 2.0}).value]
    return found


def scattered(mesh, comm, ranks=range(1, 8)):
    """A serial mesh with its four middle cells on the first of `ranks`, and the rest on the other six."""
    points, cells = mesh.geometry.x[:, :2], mesh.geometry.dofmaps[0].astype(np.int64)
    distances = np.linalg.norm(points[cells].mean(axis=1) - points.mean(axis=0), axis=1)
    owners = np.where(np.argsort(np.argsort(distances)) < 4, 0, 1 + np.arange(len(cells)) % 6)
    mine = [cells[owners == owner] for owner, rank in enumerate(ranks) if rank % comm.size == comm.rank]
    return from_slices(comm, points[share(comm, len(points))], np.vstack([cells[:0], *mine]))


def eight(comm):
    """Rank 0 has no cell, and rank 1 no boundary facet."""
    found = {}
    for kind in ("cauchy", "cw", "electrodes"):
        mesh, data, background = case(kind, rings=2)
        found[kind] = products(scattered(mesh, comm), data, background)
    return found


def refusals(comm):
    """Each rank's message for each bad input."""
    messages = {}
    for name, (*arguments, _) in guards(comm).items():
        try:
            simulate(*arguments, degree=1)
        except InputError as error:
            messages[name] = str(error)
    return comm.allgather(messages)


def nearby(comm):
    with costly():
        found = {kind: local_changes(comm, kind) for kind in ("electrodes", "curves", "cauchy")}
        with patch.multiple("fem_dot.runtime.resources", SMALL=0, ALL_RANKS=0):
            return found | {
                f"split {kind}": local_changes(comm, kind) for kind in ("fluorescence", "spectral")
            }


def diverge(comm):
    try:
        simulate(*case("cauchy", comm), degree=1)
    except NumericalError as error:
        print(error, flush=True)


if __name__ == "__main__":
    result = {job.__name__: job for job in (two, three, eight, refusals, nearby, diverge)}[sys.argv[1]](
        MPI.COMM_WORLD
    )
    if MPI.COMM_WORLD.rank == 0 and sys.argv[2:]:
        Path(sys.argv[2]).write_bytes(pickle.dumps(result))
