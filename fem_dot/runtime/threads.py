"""BLAS threads under MPI. This loads neither NumPy nor MPI, so that the command can act before they start."""

import os
from collections.abc import Mapping, MutableMapping
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py import MPI

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
"""Set by the launchers of MPICH, Open MPI and Slurm, so known before MPI starts."""
LOCAL_SIZE_VARIABLES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")


def limit_threads(environment: MutableMapping[str, str]) -> None:
    """Under an MPI launcher, share the cores among the ranks, unless the user has chosen. Precedes NumPy."""
    if not any(name in environment for name in RANK_VARIABLES) or _chosen(environment):
        return
    cores = len(_own_cores())
    ranks = next((int(environment[name]) for name in LOCAL_SIZE_VARIABLES if name in environment), cores)
    threads = environment.get("SLURM_CPUS_PER_TASK") or str(max(1, cores // ranks))
    environment.update(dict.fromkeys(THREAD_VARIABLES, threads))


def shared_cores(comm: "MPI.Comm") -> AbstractContextManager[object]:
    """The same for a script, whose BLAS is already running, and only for a while. Collective."""
    from mpi4py import MPI

    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks, cores = machine.size, len(set().union(*machine.allgather(_own_cores())))
    machine.Free()
    if ranks == 1 or _chosen(os.environ):
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(max(cores // ranks, 1), "blas")


def _chosen(environment: Mapping[str, str]) -> bool:
    return any(environment.get(name) for name in THREAD_VARIABLES)


def _own_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
