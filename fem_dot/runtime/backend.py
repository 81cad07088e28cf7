"""Whether the FEniCSx that is installed can run this package."""

from importlib import import_module

from fem_dot.errors import InputError

ADVICE = "run `pip install '.[fenicsx]'` in the fem_dot folder, or use conda's or Docker's DOLFINx 0.11"


def require() -> None:
    """Load MPI, then PETSc and DOLFINx, or say in one line what to install."""
    try:
        import_module("mpi4py.MPI")
        petsc = import_module("petsc4py.PETSc")
        import_module("dolfinx")
    except ImportError as error:
        raise ImportError(f"fem_dot needs DOLFINx with PETSc and MPI ({error}): {ADVICE}") from None
    if "complex" in petsc.ScalarType.__name__:
        raise InputError(
            f"this PETSc is built for complex numbers, and fem_dot needs the real build: {ADVICE}"
        )
