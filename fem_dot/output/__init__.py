"""Write a result to a folder. The names load on first use, since saving needs MPI."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fem_dot.output.saving import check_writable, save

__all__ = ["EXPORTS", "check_writable", "save"]

EXPORTS = ("nirfast", "toast", "nifti", "xdmf")


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("fem_dot.output.saving"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
