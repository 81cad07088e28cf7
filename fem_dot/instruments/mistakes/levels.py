"""Find the sensors that are not where the case puts them.

A hypothesis gives each sensor a place. Its misfit is that of the raw levels, under Student's t with a robust
scale, so neither inclusions nor a few wild readings decide.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

type Places = Mapping[str, np.ndarray]
"""For each kind of sensor, such as "detector", the number of the case's place at which each one really is."""

FREEDOM = 3.0
"""The degrees of freedom of Student's t."""
DECISIVE = 15.0
"""A hypothesis must raise the log likelihood by this, since it is the best of thousands."""
REMOVED = 0.4
"""It must also remove this share of its sensors' cost, which an inclusion or a misplaced sensor would not."""
CLEARER = 2.0
"""Another numbering must shrink the typical misfit by this factor."""
TIED, SAME = 1.5, 1.1
"""Within the first factor, numberings may differ only by a symmetry of the body and its mesh's error. Within
the second, misfits are the same."""
MOST_SWAPS = 6


def cost(standard: np.ndarray) -> np.ndarray:
    """Return minus the log density of residuals that are in units of their scale, less that of 0."""
    return (FREEDOM + 1) / 2 * np.log1p(standard**2 / FREEDOM)


def spread(residuals: np.ndarray) -> float:
    """Return the deviation of the sound residuals, which is never below the tolerance that is their unit.

    A swap of two electrodes in 16 spoils almost half of the readings, so the median would not do.
    """
    sizes = np.sort(np.abs(residuals))
    return float(np.hypot(np.interp(0.35 * (len(sizes) - 1), np.arange(len(sizes)), sizes) / 0.454, 1))


def misfit(residuals: np.ndarray) -> np.ndarray:
    """Return the typical size of the residuals in each row, by their geometric mean, and at least 1."""
    return np.exp(np.mean(np.log1p((1.9 * residuals) ** 2), axis=-1) / 2)


class Levels(ABC):
    """The raw levels of one measurement. Residuals are in units of what any homogeneous model may miss."""

    counts: Mapping[str, int]
    """The number of sensors of each kind."""
    groups: Sequence[slice]
    """The residuals of one quantity, which share a scale."""
    freedom: np.ndarray
    """How many of each group's residuals remain beyond the fitted gains."""
    repeats = 1
    """How many groups tell much the same, as wavelengths do."""

    @abstractmethod
    def residuals(self, places: Places) -> np.ndarray:
        """Return the residuals with the sensors at these places, after fitting gains."""

    @abstractmethod
    def touched(self, kind: str, sensors: Sequence[int]) -> np.ndarray:
        """Return which residuals belong to any of these sensors."""

    @abstractmethod
    def suspects(self, places: Places) -> Iterator[tuple[str, list[int]]]:
        """Yield the cycles of sensors that are worth a test. Each would be at the place of the next."""

    def local_residuals(self, places: Places) -> np.ndarray:
        """Return the residuals without any part that is known to be the body's rather than a sensor's."""
        return self.residuals(places)

    def promising(self, numberings: list["Numbering"]) -> list["Numbering"]:
        """Return the numberings that are worth a test, in the order given."""
        return numberings

    def spreads(self, residuals: np.ndarray) -> np.ndarray:
        """Return the scale of each group."""
        sizes = [group.stop - group.start for group in self.groups]
        return np.array([spread(residuals[group]) for group in self.groups]) * sizes / self.freedom

    def misfits(self, places: Places) -> np.ndarray:
        """Return the misfit of each group. A numbering must shrink one of them, and raise none."""
        residuals = self.residuals(places)
        return np.array([misfit(residuals[group]) for group in self.groups])

    def misfits_of(self, options: Sequence[Places]) -> np.ndarray:
        """Return a row of `misfits` for each option."""
        return np.array([self.misfits(places) for places in options])

    def least_misfits(self) -> np.ndarray:
        """Return the misfits that another numbering or pattern has to beat, with one swap allowed for."""
        given = self.as_given()
        if (misfits := self.misfits(given)).max() < CLEARER:
            return misfits
        rivals = [self.misfits(cycled(given, *each)) for each in self.suspects(given) if len(each[1]) == 2]
        return np.min([misfits, *rivals], axis=0)

    def scales(self, residuals: np.ndarray) -> np.ndarray:
        """Return the scale of each residual."""
        return np.repeat(self.spreads(residuals), [group.stop - group.start for group in self.groups])

    def as_given(self) -> Places:
        """Return the places that the case states."""
        return {kind: np.arange(count) for kind, count in self.counts.items()}


@dataclass(frozen=True)
class Numbering:
    """Sensors of these kinds are counted backwards if `mirrored`, and then lie `shift` places further on."""

    kinds: tuple[str, ...]
    mirrored: bool
    shift: int

    def applied(self, places: Places) -> Places:
        """Return the places under this numbering."""
        step = -1 if self.mirrored else 1
        return {**places, **{kind: np.roll(places[kind], -self.shift)[::step] for kind in self.kinds}}


def cycled(places: Places, kind: str, cycle: Sequence[int]) -> Places:
    """Return the places after each sensor of the cycle has taken that of the next."""
    moved = places[kind].copy()
    moved[list(cycle)] = moved[[*cycle[1:], cycle[0]]]
    return {**places, kind: moved}


def renumbering(levels: Levels) -> tuple[Numbering, bool] | None:
    """Return a numbering that fits clearly better than the stated one, if any, and whether others tie."""
    given = levels.as_given()
    before = levels.least_misfits()
    if before.max() < CLEARER:
        return None
    sets = [(kind,) for kind in reversed(list(levels.counts))] + [tuple(levels.counts)] * (len(given) > 1)
    # The simplest come first, and win a tie.
    options = [
        Numbering(kinds, mirrored, shift)
        for mirrored in (False, True)
        for kinds in sets
        for count in [min(levels.counts[kind] for kind in kinds)]
        for shift in sorted(range(-((count - 1) // 2), count // 2 + 1), key=abs)
        if mirrored or shift
    ]
    options = levels.promising(options)
    ratios = before / levels.misfits_of([each.applied(given) for each in options])
    ratios = np.where(levels.freedom * np.log(ratios) > DECISIVE, ratios, np.minimum(ratios, 1))
    gains = np.where(ratios.min(axis=1) > 1 / SAME, ratios.max(axis=1), 0)
    if gains.max() < CLEARER:
        return None
    tied = np.flatnonzero(gains > gains.max() / TIED)
    simplest = [k for k in tied if replace(options[k], shift=0) == replace(options[tied[0]], shift=0)]
    return options[next(k for k in simplest if gains[k] > gains[simplest].max() / SAME)], len(tied) > 1


def support(levels: Levels, places: Places, kind: str, cycle: Sequence[int]) -> tuple[float, float]:
    """Return a cycle's gain in log likelihood on its sensors' readings, and the share of misfit removed."""
    before, after = (levels.local_residuals(each) for each in (places, cycled(places, kind, cycle)))
    own, scales = levels.touched(kind, cycle), levels.scales(after)
    was, remains = (float(cost((each / scales)[own]).sum()) for each in (before, after))
    return (was - remains) / levels.repeats, 1 - remains / max(was, 1e-300)


def swaps(levels: Levels, places: Places, gone: Collection[tuple[str, int]]) -> list[tuple[str, list[int]]]:
    """Return the cycles of sensors that have each other's places, the clearest first.

    Sensors that are `gone` take no part, since they have no readings that could speak against a place.
    """
    found: list[tuple[str, list[int]]] = []
    for _ in range(MOST_SWAPS):
        passed = [
            (kind, cycle)
            for kind, cycle in levels.suspects(places)
            if (kind, cycle) not in found
            and not any((kind, number) in gone for number in cycle)
            and _holds(levels, places, kind, cycle)
        ]
        if not passed:
            break
        found.append(min(passed, key=lambda each: float(misfit(levels.residuals(cycled(places, *each))))))
        places = cycled(places, *found[-1])
    # A first guess may only have stood in for a later one.
    return [
        (kind, cycle)
        for kind, cycle in found
        if _holds(levels, cycled(places, kind, cycle[::-1]), kind, cycle)
    ]


def _holds(levels: Levels, places: Places, kind: str, cycle: Sequence[int]) -> bool:
    gain, share = support(levels, places, kind, cycle)
    return gain > DECISIVE and share > REMOVED
