"""Tables of cases with a known answer: the benchmarks' own, and the outside ones."""

from collections.abc import Sequence

import own_cases
from bench import Bench
from processes import best_of, measure
from tables import progress, say, table

WEIGHT_CASES = ("example-3-eight", "example-1-exact", "both-signs", "ring-cw")
WEIGHTS = (None, 1e8, 1e6, 1e4, 1e2, 1.0)
"""From the default down to the paper's, which counts the model's residual and the data's alike."""
LEGEND = (
    "Position is the largest distance from a true centre to the nearest listed inclusion of its sign, in mm "
    "for optodes. Two figures are for sigma and mu, or for mua and musp."
)


def run(bench: Bench) -> None:
    """Score the paper's examples with their own fluxes and with eight, and four more bodies."""
    names = ("example-3-eight", "empty", "ring-cw") if bench.quick else list(own_cases.EXACT)
    say(f"`-exact` has the example's own fluxes and no noise; `-eight` has eight and 0.5 % noise. {LEGEND}")
    table(_rows(bench, names))


def imperfect(bench: Bench) -> None:
    """Score and time one optical ring under each kind of error."""
    names = ("plain", "everything-alone") if bench.quick else list(own_cases.IMPERFECT)
    errors = own_cases.ALL_ERRORS
    say(
        f"A ring of 16 sources and 16 detectors at 100 MHz, with fitted backgrounds. Fibres slip by "
        f"{errors.position} mm, the outline is off by {errors.outline} mm, couplings drift by "
        f"{100 * errors.coupling:g} % and the texture is {100 * errors.texture:g} %. `-alone` has no "
        f"reference. {LEGEND}"
    )
    table(_rows(bench, names, "plain"))


def external(bench: Bench) -> None:
    """Score the outside cases on exact geometry by their own limits."""
    rows = _rows(bench, bench.external("cases")[: 2 if bench.quick else None])
    table(rows)
    say(f"With the defaults, {sum(row['passes'] == 'yes' for row in rows)} of {len(rows)} cases pass.")


def external_imperfect(bench: Bench) -> None:
    """Score the outside bodies whose model is wrong, and the measured ones that have limits."""
    plain = "imperfect/plain"
    names = [plain, *(name for name in bench.external("imperfect") if name != plain)]
    names += ["measured/chest", "measured/golf-4"]
    table(_rows(bench, names[:2] if bench.quick else names, plain))


def _rows(bench: Bench, names: Sequence[str], plain: str | None = None) -> list[dict[str, object]]:
    """Return a row a case. With `plain`, which comes first, a case on the same mesh has its time over it."""
    rows, cases = [], {name: bench.case(name) for name in names}
    # The first of two runs may have to compile forms.
    runs = best_of({name: bench.job(name, case) for name, case in cases.items()}, min(bench.repeats, 2))
    for name, run in runs.items():
        summary = run.summary
        verdict = "ambiguous" if summary["ambiguous"] else summary["prior"]["chosen"]
        row = {
            "case": name.rpartition("/")[2],
            "signal to noise": summary["signal_to_noise"],
            "verdict, or prior": verdict if summary["detected"] else "not detected",
            **bench.score(name, run),
            "wall (s)": f"{run.seconds:.1f}",
        }
        if plain:
            alike = cases[name]["mesh"] == cases[plain]["mesh"]
            row["time over plain's"] = run.seconds / runs[plain].seconds if alike else None
            errors = summary["model_error"].items()
            found = [f"{key} {e['amplitude']:.2g}" for key, e in errors if e["estimated"] and e["amplitude"]]
            row["errors found"] = ", ".join(found) or None
        rows.append(progress(row))
    return rows


def model_weight(bench: Bench) -> None:
    """Lower the weight of the equation from its default to the paper's."""
    rows = []
    for name in WEIGHT_CASES[: 1 if bench.quick else None]:
        for weight in WEIGHTS[:: 3 if bench.quick else 1]:
            options = {} if weight is None else {"model_weight": weight}
            run = measure(bench.job(f"{name}-{weight or 'default'}", bench.case(name, **options)))
            row = {
                "case": name,
                "model_weight": f"{weight:g}" if weight else "default",
                "detected": run.summary["detected"],
                "steps": run.summary["iterations"],
                "chi-squared": run.summary["chi_squared"],
                **bench.score(name, run),
            }
            rows.append(progress(row))
    table(rows)
