"""How far the verdicts and the intervals can be trusted, on random imperfect bodies."""

import sys
from collections import defaultdict

import imperfect_bodies
import numpy as np
from bench import Bench
from imperfect_bodies import KINDS, Body, Errors
from tables import say, table

import fem_dot
from fem_dot.examples import EXAMPLES, paper_example

COUNT = 100
FIRST_EMPTY_SEED, FIRST_FILLED_SEED = 2000, 1000
"""The defaults were developed with these bodies in view, so other seeds are the sterner test."""
MISPLACED = 0.12
"""A listed inclusion of the paper's examples is misplaced if it is further than this from any true one."""


def _bodies(bench: Bench, first_seed: int) -> list[tuple[str, int]]:
    return [(KINDS[n % len(KINDS)], first_seed + n) for n in range(bench.draws(COUNT, quick=3))]


def _summary(label: str, body: Body) -> dict:
    summary = fem_dot.reconstruct(body.problem).summary
    found = {
        name: round(each["amplitude"], 3)
        for name, each in summary["model_error"].items()
        if each["amplitude"]
    }
    alone = (
        getattr(body.problem.data, "reference", None) is None
        and getattr(body.problem.data, "reference_amplitude", None) is None
    )
    true = {name: round(float(value), 3) for name, value in vars(body.errors).items() if value}
    print(
        f"  {label}{', no reference' * alone}: {summary['timings']['total']:.1f} s, signal to noise "
        f"{summary['signal_to_noise']:.3g}, detected {summary['detected']}, "
        f"{len(summary['inclusions'])} listed; errors {true}, found {found}",
        file=sys.stderr,
    )
    return summary


def empty(bench: Bench) -> None:
    verdicts = defaultdict(list)
    for kind, seed in _bodies(bench, FIRST_EMPTY_SEED):
        summary = _summary(f"{kind} {seed}", imperfect_bodies.body(kind, seed))
        for key in (kind, "all"):
            verdicts[key].append((summary["detected"], bool(summary["inclusions"])))
    columns = {key: np.sum(verdicts[key], axis=0).tolist() for key in (*KINDS, "all") if verdicts[key]}
    table(
        [
            {"data": key, "empty bodies": len(verdicts[key]), "detected": a, "with an inclusion listed": b}
            for key, (a, b) in columns.items()
        ]
    )


def covered(body: Body, summary: dict) -> tuple[list[tuple[bool, bool, bool]], int]:
    """Return whether each inclusion's three intervals hold the truth, and the number of extra inclusions."""
    rest, outcomes = list(summary["inclusions"]), []
    for name, inclusions in body.truth.items():
        for true in inclusions:
            ways = [
                np.linalg.norm(np.subtract(each["centre"], true.centre))
                if each["coefficient"] == name
                else np.inf
                for each in rest
            ]
            if min(ways, default=np.inf) < true.width:
                found = rest.pop(int(np.argmin(ways)))
                (small, large), (low, high) = found["size_range"], found["value_range"]
                outcomes.append(
                    (
                        min(ways) <= found["centre_radius"],
                        small <= true.width <= large,
                        low <= true.value <= high,
                    )
                )
                print(
                    f"    {name}: {min(ways):.2f} of {found['centre_radius']:.2f} mm off; "
                    f"size {true.width:.1f} in {small:.1f} to {large:.1f}; "
                    f"value {true.value:.3g} in {low:.3g} to {high:.3g}",
                    file=sys.stderr,
                )
    return outcomes, len(rest)


def intervals(bench: Bench) -> None:
    outcomes, counts = defaultdict(list), defaultdict(lambda: np.zeros(3, int))
    for kind, seed in _bodies(bench, FIRST_FILLED_SEED):
        exact = seed // len(KINDS) % 2 == 0
        body = imperfect_bodies.body(kind, seed, count=1 + seed % 2, errors=Errors() if exact else None)
        found, extra = covered(body, _summary(f"{kind} {seed}", body))
        for key in (kind, "exact" if exact else "imperfect", "all"):
            outcomes[key] += found
            counts[key] += 1, sum(map(len, body.truth.values())), extra
    say("The last three columns are the shares of the found inclusions whose 90 % interval holds the truth.")
    table(
        [
            {
                "bodies": key,
                "count": counts[key][0],
                "inclusions found": f"{len(outcomes[key])} of {counts[key][1]}",
                "extra": counts[key][2],
                **dict(
                    zip(("centre", "size", "value"), np.mean(outcomes[key], axis=0).tolist(), strict=True)
                ),
            }
            for key in (*KINDS, "exact", "imperfect", "all")
            if outcomes[key]
        ]
    )


def noisy_examples(bench: Bench) -> None:
    rows = []
    for name in list(EXAMPLES)[: 1 if bench.quick else None]:
        for noise in (0.001, 0.01, "paper"):
            case = paper_example(name, noise=noise, cells=bench.cells or (24 if bench.quick else 100))
            summary = fem_dot.reconstruct(case.problem, case.settings).summary
            ways = [
                min(
                    (
                        np.linalg.norm(np.subtract(each["centre"], true.centre))
                        for true in case.truth[each["coefficient"]]
                    ),
                    default=np.inf,
                )
                for each in summary["inclusions"]
            ]
            rows.append(
                {
                    "example": name,
                    "noise": noise,
                    "detected": summary["detected"],
                    "ambiguous": summary["ambiguous"],
                    "listed": len(ways),
                    "furthest from a true one": max(ways, default=None),
                    "misplaced": sum(way > MISPLACED for way in ways),
                }
            )
            print(
                f"  {rows[-1]}, {[round(each['probability'], 2) for each in summary['inclusions']]}",
                file=sys.stderr,
            )
    table(rows)
