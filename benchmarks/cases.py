"""The external acceptance cases, judged by their own `score-case`."""

from bench import Bench
from processes import best_of, measure, reconstruction
from tables import say, table

WEIGHT_CASES = ("example-3-eight", "example-1-exact", "both-signs", "ring-cw")
WEIGHTS = (None, 1e8, 1e6, 1e4, 1e2, 1.0)
"""From the default down to the paper's, which counts the model's residual and the data's alike."""


def run(bench: Bench) -> None:
    names = sorted(path.parent.name for path in (bench.shared / "cases").glob("*/case.toml"))
    rows = []
    for name in names[:2] if bench.quick else names:
        # The first of two runs compiles the forms.
        run = best_of({name: bench.job(name, bench.case(name))}, min(bench.repeats, 2))[name]
        rows.append(
            {
                "case": name,
                "detected": run.summary["detected"],
                "signal to noise": run.summary["signal_to_noise"],
                "steps": run.summary["iterations"],
                "wall (s)": f"{run.seconds:.1f}",
                **bench.score(name, run.result).columns(),
            }
        )
    table(rows)
    say(f"With the defaults, {sum(row['passes'] == 'yes' for row in rows)} of {len(rows)} cases pass.")


def imperfect(bench: Bench) -> None:
    """Score the simulated bodies whose model is wrong, and the measured ones that have limits."""
    cases = sorted(bench.shared.glob("imperfect/*/case.toml"))
    cases += [bench.shared / "measured" / name / "case.toml" for name in ("chest", "golf-4")]
    rows = []
    for case in cases[:2] if bench.quick else cases:
        name = case.parent.name
        run = measure(reconstruction(case, bench.folder / name, 1))
        rows.append(
            {
                "case": name,
                "detected": run.summary["detected"],
                "prior": run.summary["prior"]["chosen"],
                **bench.score(name, run.result, case.parent.parent.name).columns(),
            }
        )
    table(rows)


def model_weight(bench: Bench) -> None:
    rows = []
    for name in WEIGHT_CASES[: 1 if bench.quick else None]:
        for weight in WEIGHTS[:: 3 if bench.quick else 1]:
            options = {} if weight is None else {"model_weight": weight}
            run = measure(bench.job(f"{name}-{weight or 'default'}", bench.case(name, **options)))
            rows.append(
                {
                    "case": name,
                    "model_weight": f"{weight:g}" if weight else "default",
                    "detected": run.summary["detected"],
                    "steps": run.summary["iterations"],
                    "chi-squared": run.summary["chi_squared"],
                    **bench.score(name, run.result).columns(),
                }
            )
    table(rows)
