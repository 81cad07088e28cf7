"""A reduced basis for the solutions under matrices that differ in a few rows from factored ones.

Let A = F + D, with F factored and D confined to a few rows, as an inclusion's change is. The solution of
A x = b is then F^-1 (b + w) for an equivalent source w on those rows. We seek w = Q c in an orthonormal
basis Q, whose responses V = F^-1 Q are kept, so that the residual r is orthogonal to V (Galerkin). The
adjoints z are found in the same way, with F^-T Q. Adding z.r to a reading leaves only the product of a
state's error and an adjoint's, so a small basis gives accurate data.

The basis grows by the residuals' principal directions. This is a block Krylov method that recycles its
space, since the next shape needs much the same sources. Several matrices share one Q. Their errors then vary
smoothly with the Laplace rate, and cancel in the differences that times of flight are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import batched
from typing import Protocol

import numpy as np
import scipy.sparse as sparse

from fem_dot.algebra.layout import Layout
from fem_dot.runtime.parallel import total, totals

# The bound on a solution's error in the changed rows, as a share of its change there. The error itself is
# several times smaller, so readings are off by about 1e-4 of their change or less.
TOLERANCE = 0.1
# A basis of more sources than this starts again.
ROOM = 250


class Factors(Protocol):
    """One or several factored matrices on a layout. The methods are collective."""

    layout: Layout

    @property
    def symmetric(self) -> bool:
        """Whether each is its own transpose."""

    def diagonal(self) -> np.ndarray:
        """Return the diagonal of any one of them, with ghosts."""

    def worth(self) -> float:
        """Return how many right-hand sides cost as much as new factors."""

    def held_responses(self, loads: Sequence[np.ndarray], *, transposed: bool = False) -> list[np.ndarray]:
        """Solve with each for its own loads, given on the owned rows. Return solutions with ghosts."""


@dataclass(frozen=True)
class Rough:
    """Solutions F^-1 b + V c. Far from the change, they are only roughly right."""

    known: np.ndarray
    responses: np.ndarray
    """V."""
    weights: np.ndarray

    def on(self, rows: np.ndarray) -> np.ndarray:
        """Return the solutions on these local rows, and zero on the others."""
        found = np.zeros(self.known.shape)
        found[rows] = self.known[rows] + self.responses[rows] @ self.weights
        return found


@dataclass
class _Responses:
    """The responses of one factored matrix, or of its transpose, and the last solutions in them."""

    number: int
    sides: tuple[int, ...]
    """The sides that it serves, which are both if the matrix is symmetric."""
    columns: np.ndarray
    """V, followed by room for more. It is read by rows, so those are contiguous."""
    gram: np.ndarray
    plain: np.ndarray
    """The products with Q of the test functions, and of V itself."""
    weights: np.ndarray = field(init=False)
    scattered: np.ndarray = field(init=False)
    source: np.ndarray = field(init=False)
    """The weights c, and on the changed rows V c and the local part of -D x."""

    def on(self, rows: np.ndarray) -> np.ndarray:
        return self.columns[rows, : len(self.gram)].astype(float, copy=False)

    def extend(self, block: np.ndarray) -> np.ndarray:
        """Add columns to V, and return it."""
        start, end = len(self.gram), len(self.gram) + block.shape[1]
        if end > self.columns.shape[1]:
            self.columns = np.pad(self.columns[:, :start], ((0, 0), (0, end + end // 3 - start)))
        self.columns[:, start:end] = block
        return self.columns[:, :end]


class ReducedBasis:
    """The basis about factors with known `states` and `adjoints`, which hold ghosts. Collective.

    Side 0 is that of the states, and side 1 that of the adjoints. Lists have an entry for each matrix.
    """

    def __init__(
        self, factors: Factors, states: Sequence[np.ndarray], adjoints: Sequence[np.ndarray]
    ) -> None:
        self._factors, self._known, self._diagonal = factors, (states, adjoints), factors.diagonal()
        self._layout, self._comm = factors.layout, factors.layout.comm
        self._budget = int(factors.worth()) + states[0].shape[1] + adjoints[0].shape[1]
        """As many responses as cost what new factors and their solutions would."""
        self._clear()

    def solve(self, changes: Sequence[sparse.csr_array]) -> bool:
        """Solve under these local matrices D, unless new factors are cheaper. Say whether it is done."""
        self._take(changes)
        budget = self._budget
        while (lacking := self._fit()) is not None:
            new = self._directions(lacking)
            if not new.shape[1] or (budget := budget - new.shape[1]) < 0:
                return False
            self._add(new)
        return True

    def change_of_readings(self) -> np.ndarray:
        """Return the change of the adjoints' functionals, with the shape (matrices, states, adjoints)."""
        whole, twice = [], []
        for (x, s), (z, d), known in zip(self._side(0), self._side(1), self._known[1], strict=True):
            whole.append(x.source[:, s].T @ (known[self._changed] + z.scattered[:, d]))
            twice.append(x.weights[:, s].T @ z.plain.T @ z.weights[:, d])
        return total(self._comm, np.array(whole)) - twice

    def rough(self, side: int) -> list[Rough]:
        """Return one side as the basis gives it."""
        return [
            Rough(known, each.columns[:, : len(each.gram)], each.weights[:, columns])
            for known, (each, columns) in zip(self._known[side], self._side(side), strict=True)
        ]

    def refined(self, side: int) -> list[np.ndarray]:
        """Return one side after a step of iterative refinement, which makes it right everywhere."""
        loads = [self._summed(each.source[:, columns]) for each, columns in self._side(side)]
        scattered = self._factors.held_responses(loads, transposed=bool(side))
        return [known + each for known, each in zip(self._known[side], scattered, strict=True)]

    def _side(self, side: int) -> list[tuple[_Responses, slice]]:
        """Return each matrix's responses for a side, and that side's columns among their solutions."""
        count, width = len(self._known[side]), self._known[side][0].shape[1]
        if side:
            return [(each, slice(-width, None)) for each in self._responses[-count:]]
        return [(each, slice(width)) for each in self._responses[:count]]

    def _clear(self) -> None:
        self._rows, self._sources = np.zeros(0, int), np.zeros((0, 0))
        """The owned rows that any change has touched, and Q on those."""
        self._gain = 0.0
        """The most that F^-1 has been seen to magnify a source, within the changed rows."""
        count, none = len(self._known[0]), np.zeros((0, 0))
        # Differences between several matrices' readings need every digit.
        empty = np.zeros((self._layout.size, 0), np.float32 if count == 1 else float)
        self._responses = [
            _Responses(k, sides, empty, none, none)
            for sides in ([(0, 1)] if self._factors.symmetric else [(0,), (1,)])
            for k in range(count)
        ]

    def _take(self, changes: Sequence[sparse.csr_array]) -> None:
        layout, marks = self._layout, np.zeros(self._layout.size)
        for change in changes:
            marks[change.indices] = marks[np.diff(change.indptr) > 0] = 1
        marks, added = layout.extended(layout.summed(np.column_stack([marks, changes[-1].diagonal()]))).T
        self._changed = changed = np.flatnonzero(marks)
        if self._sources.shape[1] > ROOM:
            self._clear()
        rows = np.union1d(self._rows, self._owned(changed))
        sources = np.zeros((len(rows), self._sources.shape[1]))
        sources[np.searchsorted(rows, self._rows)] = self._sources
        self._rows, self._sources = rows, sources
        self._changes = [change[changed][:, changed] for change in changes]
        # Within an insulator, a residual does more harm than the old factors would show.
        before, after = np.abs(self._diagonal[rows]), np.abs(self._diagonal + added)[rows]
        self._harm = np.maximum(before / np.maximum(after, 1e-12 * before + 1e-300), 1)

    def _fit(self) -> np.ndarray | None:
        """Solve in the basis. Return the residuals over their tolerance, or None if all are within it."""
        changed, comm = self._changed, self._comm
        systems, parts = [], []
        for each in self._responses:
            change = self._changes[each.number].T if each.sides[0] else self._changes[each.number]
            known = [self._known[side][each.number][changed] for side in each.sides]
            moved = change @ np.hstack([trials := each.on(changed), *known])
            systems.append(self._tests(trials, changed) @ moved)
            parts.append((trials, *np.hsplit(moved, [trials.shape[1]])))
        for each, system, (trials, moved, forcing) in zip(
            self._responses, totals(comm, systems), parts, strict=True
        ):
            matrix, loads = np.hsplit(system, [len(system)])
            each.weights = np.linalg.solve(each.gram + matrix, -loads)
            each.scattered, each.source = trials @ each.weights, -forcing - moved @ each.weights
        weights, scattered, source = (
            np.hstack([getattr(each, part) for each in self._responses])
            for part in ("weights", "scattered", "source")
        )
        residual = self._summed(source)[self._rows] - self._sources @ weights
        lengths, sizes = self._norms(residual * self._harm[:, None]), self._norms(self._owned(scattered))
        # Without any response yet, a solution that changes at all is wholly wrong.
        errors = np.minimum(lengths * (self._gain or 1) / np.maximum(sizes, 1e-150), 1)
        if errors.max() <= TOLERANCE:
            return None
        scales = errors / np.maximum(self._norms(residual), 1e-300) / TOLERANCE
        return residual * scales / np.sqrt(len(self._changes))

    def _directions(self, block: np.ndarray) -> np.ndarray:
        """Return the orthonormal directions beyond the basis in which a block is not small beside 1."""
        # The second pass takes out what rounding has left of the basis.
        for floor in (0.5, 0.01):
            block = block - self._sources @ total(self._comm, self._sources.T @ block)
            squares, turns = np.linalg.eigh(total(self._comm, block.T @ block))
            kept = squares > max(min(floor, squares.max(initial=0) / 4), 1e-8)
            block = block @ (turns[:, kept] / np.sqrt(squares[kept]))
        return block

    def _add(self, new: np.ndarray) -> None:
        rows, loads = self._rows, np.zeros((self._layout.owned, new.shape[1]), order="F")
        self._sources, loads[rows] = np.hstack([self._sources, new]), new
        count, definite = len(self._changes), not total(self._comm, np.count_nonzero(self._diagonal < 0))
        for group in batched(self._responses, count):
            blocks = self._factors.held_responses([loads] * count, transposed=group[0].sides == (1,))
            for each, block in zip(group, blocks, strict=True):
                near = self._owned(block[self._changed])
                squares = np.linalg.eigvalsh(total(self._comm, near.T @ near))
                self._gain = max(self._gain, np.sqrt(squares[-1]))
                responses = each.extend(block)[rows]
                each.gram = total(self._comm, self._tests(responses, rows) @ self._sources)
                each.plain = each.gram if definite else total(self._comm, responses.T @ self._sources)

    def _tests(self, trials: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the test functions as rows. The diagonal's signs keep the frequency domain stable."""
        return trials.T * np.copysign(1, self._diagonal[rows])

    def _summed(self, local: np.ndarray) -> np.ndarray:
        """Return the owned rows of loads that are given locally on the changed rows."""
        whole = np.zeros((self._layout.size, local.shape[1]))
        whole[self._changed] = local
        return self._layout.summed(whole)

    def _owned(self, changed: np.ndarray) -> np.ndarray:
        return changed[: np.searchsorted(self._changed, self._layout.owned)]

    def _norms(self, owned: np.ndarray) -> np.ndarray:
        return np.sqrt(total(self._comm, np.einsum("ij,ij->j", owned, owned)))
