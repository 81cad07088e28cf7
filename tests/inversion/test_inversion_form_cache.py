"""A run that was killed while it compiled a form does not block the next."""

# The command is replaced by one that compiles a single small form, in a cache of its own.
COMPILING = """
import sys
from fem_dot import cli
from fem_dot.runtime import backend
backend.require()
import ufl
from dolfinx import fem
from fem_dot.cli import commands
from fem_dot.meshes import rectangle
def check(path):
    fem.form(1 * ufl.dx(rectangle((1, 1), (2, 2))), jit_options={"cache_dir": path, "timeout": 1})
commands.check = check
sys.exit(cli.main(["check", sys.argv[1]]))
"""


def test_a_half_compiled_form_is_compiled_again(mpirun, tmp_path):
    assert mpirun(1, "-c", COMPILING, tmp_path).returncode == 0
    (ready,) = tmp_path.glob("*.c.cached")
    ready.unlink()
    done = mpirun(2, "-c", COMPILING, tmp_path)
    assert (done.returncode, done.stderr) == (0, "") and ready.exists()
