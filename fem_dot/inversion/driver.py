"""The two-stage method from end to end."""

import time
from collections.abc import Callable
from contextlib import closing
from os import PathLike
from pathlib import Path

import numpy as np

from fem_dot.errors import InputError
from fem_dot.inversion.adi import alternate
from fem_dot.inversion.calibration import calibrate
from fem_dot.inversion.checkpoint import Checkpoint
from fem_dot.inversion.gauss_newton import gauss_newton
from fem_dot.inversion.guide.search import find_guide
from fem_dot.inversion.iteration import Iterate
from fem_dot.inversion.medium import Medium
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.report import report
from fem_dot.inversion.sampling import sample
from fem_dot.inversion.setup import Setup
from fem_dot.inversion.two_valued.refinement import refine
from fem_dot.problem import Problem
from fem_dot.result import Result
from fem_dot.runtime.threads import shared_cores
from fem_dot.settings import Settings


def reconstruct(
    problem: Problem,
    settings: Settings | None = None,
    *,
    progress: Callable[[str], None] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
) -> Result:
    """Recover the coefficients that have bounds. Collective.

    `progress` receives a line for each step, on rank 0. `checkpoint` is a file that is replaced after each
    outer step; with `resume` the run goes on from it, if it exists, on any number of ranks. Without it, an
    unfinished run's file is first renamed.
    """
    if resume and checkpoint is None:
        raise InputError("resume needs a checkpoint file")
    comm, timings, clock = problem.mesh.comm, {}, [time.perf_counter()]

    def say(line: str) -> None:
        if progress is not None and comm.rank == 0:
            progress(line)

    def lap(stage: str) -> None:
        clock.append(time.perf_counter())
        timings[stage] = comm.bcast(clock[-1] - clock[-2])

    def save(state: Iterate) -> None:
        if store is not None:
            store.save(state)

    def monitor(state: Iterate) -> None:
        save(state)
        say(
            f"step {len(state.history):3d}  "
            + "  ".join(f"{key} {value:.4g}" for key, value in state.history[-1].items())
        )

    with shared_cores(comm):
        setup = Setup(problem, settings or Settings())
        settings, unknowns = setup.settings, setup.unknowns
        store = None if checkpoint is None else Checkpoint(Path(checkpoint), setup)
        stored = store.load() if store is not None and resume else None
        if store is not None and not resume and (kept := store.set_aside()):
            say(f"not resuming: the checkpoint of an interrupted run is kept as {kept}")
        lap("setup")
        with closing(setup.forward()) as forward:
            calibration = calibrate(setup, forward)
            lap("calibration")
            misfit = Misfit(setup, forward, calibration)
            medium = Medium(unknowns, forward, misfit, calibration)
            sampling = sample(setup, misfit, medium.jacobian(calibration.background))
            verdict = "an inclusion is detectable" if sampling.detected else "nothing is detectable"
            say(f"direct sampling: signal to noise {sampling.signal_to_noise:.3g}, {verdict}")
            lap("sampling")

            state = stored or Iterate(sampling.guess)
            if stored is not None:
                steps = len(state.history)
                say(f"resuming after step {steps}" if steps else "resuming the search for shapes")
            elif resume:
                say("no checkpoint: starting afresh")
            lower, upper = unknowns.box()
            allowed = sampling.inside if settings.restrict else np.ones_like(sampling.inside)
            if not sampling.detected:
                state.stop("nothing is detectable above the noise", converged=True)
            elif settings.method == "dsm":
                state.stop("direct sampling only", converged=True)
            elif settings.method == "adi":
                alternate(setup, misfit.scattered, (lower * allowed, upper * allowed), state, monitor)
            else:
                medium.restore(state)
                if settings.method == "gauss-newton" and settings.guide and not state.history:
                    find_guide(medium, state, sampling.detection_level, say, save)
                    lap("shapes")
                gauss_newton(medium, settings, allowed, state, monitor)
                if settings.prior == "two-valued":
                    refine(medium, settings, allowed, state, monitor, say)
            solution = medium.solution(state.x)
            del medium
            solves = forward.solves
            lap("iteration")
        result = report(setup, calibration, misfit, sampling, state, solution)
    lap("report")
    result.summary["timings"] = {**timings, "total": sum(timings.values())}
    result.summary["forward_solves"] = solves
    return result
