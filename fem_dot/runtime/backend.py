"""Whether the FEniCSx that is installed can run this package."""

from importlib import import_module

from fem_dot.errors import InputError
from fem_dot.runtime import form_cache

VERSION = "0.11"
"""DOLFINx changes its interface with each minor version, so only this one serves."""
ADVICE = f"run `pip install '.[fenicsx]'` in the fem_dot folder, or use conda's or Docker's DOLFINx {VERSION}"


def require() -> None:
    """Load MPI, then PETSc and DOLFINx, and guard the cache of forms; or say in one line what to install."""
    try:
        import_module("mpi4py.MPI")
        petsc = import_module("petsc4py.PETSc")
        found = getattr(import_module("dolfinx"), "__version__", "of an unknown version")
    # mpi4py raises a RuntimeError where it finds no MPI library.
    except (ImportError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise ImportError(f"fem_dot needs DOLFINx with PETSc and MPI ({cause}): {ADVICE}") from None
    if found.split(".")[:2] != VERSION.split("."):
        raise ImportError(f"fem_dot needs DOLFINx {VERSION}, and this is DOLFINx {found}: {ADVICE}")
    if "complex" in petsc.ScalarType.__name__:
        raise InputError(
            f"this PETSc is built for complex numbers, and fem_dot needs the real build: {ADVICE}"
        )
    form_cache.install()
