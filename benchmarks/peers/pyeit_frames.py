"""pyEIT's linear solver: `python pyeit_frames.py UNKNOWNS` prints its unknowns and CPU seconds a frame."""

import sys
import time

import numpy as np
from pyeit import mesh
from pyeit.eit import protocol
from pyeit.eit.jac import JAC

FRAMES = 1000
TRIANGLES_AT_UNIT_SIZE = 7.1
"""The unit disc has about so many triangles, over the square of their size."""


def main(unknowns: int) -> None:
    disc = mesh.create(16, h0=np.sqrt(TRIANGLES_AT_UNIT_SIZE / unknowns))
    solver = JAC(disc, protocol.create(16, dist_exc=1, step_meas=1, parser_meas="std"))
    solver.setup(p=0.5, lamb=0.01, method="kotre", jac_normalized=True)
    frames = solver.v0 * (1 + 0.01 * np.random.default_rng(0).standard_normal((FRAMES, len(solver.v0))))
    seconds = []
    for _ in range(5):
        start = time.process_time()
        for frame in frames:
            solver.solve(frame, solver.v0, normalize=True)
        seconds.append((time.process_time() - start) / FRAMES)
    print(len(disc.element), min(seconds))


if __name__ == "__main__":
    main(int(sys.argv[1]))
