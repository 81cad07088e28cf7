"""Choose solvers and sizes that fit in memory, before anything large is allocated."""

from dataclasses import dataclass
from math import factorial

import numpy as np
import psutil
from dolfinx import fem
from mpi4py import MPI

from fem_dot.errors import InputError
from fem_dot.runtime.cgroups import memory_limit as _container_limit

GB = 2**30
# Entries of a nested-dissection factor are about c n log2 n in 2D and c n^(4/3) in 3D, for P1 on n nodes.
FILL = {2: 4.0, 3: 9.0}
# Bytes for each entry of a factor, with the working space that MUMPS takes.
FACTOR_BYTES = 14
# Bytes for each cell of mesh, dofmaps and matrices; and for each entry of a sensitivity tensor in assembly.
CELL_BYTES = 400
TENSOR_BYTES = 16
# Bytes for each entry of the Jacobian, with a quarter more for working on it.
ROW_BYTES = 10
PROCESS_BYTES = 200 * 2**20
# In 3D, multigrid overtakes a factorisation with some dozens of right-hand sides at about this size.
DIRECT_LIMIT = {2: 4_000_000, 3: 200_000}
# Below this many rows, the messages of a distributed solve cost more than its arithmetic.
SMALL = 20_000
# Shared factors are found sooner, but PETSc then spends twice a solve's arithmetic on sorting its solutions
# back to their owners. So whole factors are quicker until the ranks' copies have this many rows together.
ALL_RANKS = 130_000
# A rank keeps the whole factors of several operators at once only up to this size.
HELD_BYTES = 350 * 2**20
# The reduced basis of a costly factor takes at most about this share of its memory.
BASIS_SHARE = 1.2
# Rows that the Jacobian is compressed to: at most, and the fewest that still make an image.
LARGEST_RANK = 400
SMALLEST_RANK = 32


@dataclass(frozen=True)
class Plan:
    iterative: bool
    rank: int
    """The most rows that the compressed Jacobian may have."""
    needed: float
    budget: float
    """The memory that may be used, in bytes over all ranks."""
    holds: bool
    """Whether there is room to keep all operators factored, each with a reduced basis."""


@dataclass(frozen=True)
class Memory:
    """Bytes that the job may use."""

    machine: float
    """On the machine that has least."""
    total: float


def memory(comm: MPI.Comm, limit_gb: float | None) -> Memory:
    """Return the memory that the job may use: `limit_gb` on each machine, or what is free. Collective."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    held = machine.allreduce(psutil.Process().memory_info().rss)
    budget = limit_gb * GB if limit_gb else min(psutil.virtual_memory().available + held, _container_limit())
    share = budget / machine.size
    machine.Free()
    return Memory(comm.allreduce(budget, MPI.MIN), comm.allreduce(share, MPI.MIN) * comm.size)


def require_room(comm: MPI.Comm, dim: int, nodes: float, limit_gb: float | None) -> None:
    """Before a mesh is made, refuse one on which not even the leanest job would fit. Collective."""
    needed = _mesh_bytes(comm, dim, factorial(dim) * nodes, dim + 1) + SMALLEST_RANK * ROW_BYTES * nodes
    if needed > (budget := memory(comm, limit_gb).total):
        raise _too_large("at least", needed, budget, int(nodes))


def dof_count(space: fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_global * space.dofmap.index_map_bs


def is_dealt(comm: MPI.Comm, rows: int) -> bool:
    """Say whether each of several ranks factors a whole system of this size."""
    return comm.size > 1 and rows < max(SMALL, ALL_RANKS / comm.size)


def factor_bytes(space: fem.FunctionSpace) -> float:
    """Return the memory of one operator's factors over all ranks, each of which may have its own."""
    comm = space.mesh.comm
    return _whole_factor_bytes(space) * (comm.size if is_dealt(comm, dof_count(space)) else 1)


def _whole_factor_bytes(space: fem.FunctionSpace) -> float:
    dim, dofs = space.mesh.topology.dim, dof_count(space)
    # Wider elements couple more, but less than in proportion.
    width = np.sqrt(space.element.space_dimension / (dim + 1)) * space.dofmap.index_map_bs**0.5
    return FACTOR_BYTES * FILL[dim] * width * (dofs * np.log2(dofs) if dim == 2 else dofs ** (4 / 3))


def prefers_multigrid(space: fem.FunctionSpace, budget: float) -> bool:
    """Say whether the space is too large to factor. Multigrid serves Lagrange spaces alone."""
    lagrange = not space.ufl_element().is_mixed and space.ufl_element().family_name == "P"
    large = dof_count(space) > DIRECT_LIMIT[space.mesh.topology.dim] or factor_bytes(space) > budget / 3
    return lagrange and large


def plan(space: fem.FunctionSpace, columns: int, unknowns: int, budget: float, operators: int = 1) -> Plan:
    """Choose the solver and the Jacobian's rank, for `columns` states and adjoints and `unknowns` fields."""
    mesh, iterative = space.mesh, prefers_multigrid(space, budget)
    dim, dofs, local = mesh.topology.dim, dof_count(space), space.element.space_dimension
    cells, nodes = (mesh.topology.index_map(d).size_global for d in (dim, 0))
    fixed = (
        _mesh_bytes(mesh.comm, dim, cells, local)
        + dofs * columns * 8 * 4
        + (0 if iterative else factor_bytes(space))
    )
    row = ROW_BYTES * nodes * unknowns
    rank = int(min(LARGEST_RANK, (budget - fixed) / row))
    if rank < SMALLEST_RANK:
        raise _too_large("about", fixed + SMALLEST_RANK * row, budget, nodes)
    needed, ranks = fixed + rank * row, mesh.comm.size
    held = -(-operators // ranks) * _whole_factor_bytes(space)
    holds = held <= HELD_BYTES and needed + (1 + BASIS_SHARE) * ranks * held <= budget
    return Plan(iterative, rank, needed, budget, holds)


def _mesh_bytes(comm: MPI.Comm, dim: int, cells: float, local: int) -> float:
    return PROCESS_BYTES * comm.size + cells * (CELL_BYTES + TENSOR_BYTES * (dim + 1) * local**2)


def _too_large(how: str, needed: float, budget: float, nodes: int) -> InputError:
    return InputError(
        f"this job needs {how} {needed / GB:.2f} GB, but may use {budget / GB:.2f} GB. "
        f"Use a coarser mesh than these {nodes:,} nodes, degree 1, fewer sources or more machines; "
        "or raise memory_gb if there is more"
    )
