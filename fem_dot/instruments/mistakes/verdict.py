"""What the named mistakes do to a result's summary."""

from collections.abc import Iterable, Mapping
from typing import Any

from fem_dot.errors import Mistake

MOST_DISTORTION = 100.0
"""In %. A measurement whose signal is distorted by more than itself has a fault, named or not."""
CLEAR = 2.0
"""A region stands out if it is this many deviations from no change."""
DOUBTFUL = 0.5
"""No inclusion is likelier than this while a mistake remains in the data."""


def entries(notes: Iterable[str]) -> list[dict[str, Any]]:
    """Return the mistakes among some notes, as a summary lists them."""
    return [
        {"kind": each.kind, "sensors": list(each.sensors), "message": str(each), "left_out": each.left_out}
        for each in notes
        if isinstance(each, Mistake)
    ]


def with_mistakes(summary: dict[str, Any]) -> None:
    """List the mistakes that are among a summary's warnings, and withdraw its confidence if one remains."""
    summary["mistakes"] = found = entries(summary["warnings"])
    summary["warnings"] = [str(each) for each in summary["warnings"]]
    distortion = summary["model_error"].get("signal", {}).get("amplitude", 0)
    if distortion > MOST_DISTORTION and summary["detected"]:
        summary["ambiguous"] = True
    # The sensors that are left out may have been the ones that saw the change.
    if any(each["sensors"] for each in found) and (regions := summary.get("regions")):
        summary["ambiguous"] |= not any(
            abs(value) > CLEAR * region["std"][name]
            for region in regions
            for name, value in region["values"].items()
        )
    if refusal := withheld(found):
        summary["ambiguous"] = True
        if "verdict" in summary:
            summary["verdict"] = refusal
        for inclusion in summary.get("inclusions", ()):
            inclusion["probability"] = min(inclusion["probability"], DOUBTFUL)


def withheld(mistakes: Iterable[Mapping[str, Any]]) -> str:
    """Return the words that take the place of the verdict, or none if no mistake remains in the data."""
    kinds = ", ".join(dict.fromkeys(each["kind"] for each in mistakes if not each["left_out"]))
    return kinds and f"no verdict: the data look mistaken ({kinds})"
