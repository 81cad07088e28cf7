"""Is a block average more than chance? It is compared with the averages around random onsets.

Blood flow wanders by itself, and no model of the noise describes that well. Random onsets keep all of it.
Nothing here communicates.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

FEWEST_TRIALS = 3
DRAWS = 499


@dataclass(frozen=True)
class ResponseTest:
    """A course's score is the share of its variance within the trials that they have in common."""

    score: float
    """This is the highest score of any course."""
    chance: np.ndarray
    """This is the same for each draw of random onsets."""

    def p_value(self, score: float | None = None) -> float:
        """Return how often chance gives a score as high, anywhere in the image."""
        return (1 + int(np.sum(self.chance >= (self.score if score is None else score)))) / (1 + DRAWS)


class Scorer:
    """A scorer holds time courses as columns, for trials that are `length` rows long."""

    def __init__(self, courses: np.ndarray, length: int) -> None:
        self._courses, self._length = courses.astype(np.float32), length
        sums, squares = (np.cumsum(np.pad(each, ((1, 0), (0, 0))), axis=0) for each in (courses, courses**2))
        self._energies = squares[length:] - squares[:-length] - (sums[length:] - sums[:-length]) ** 2 / length

    def __call__(self, starts: np.ndarray) -> np.ndarray:
        """Return each course's score for the trials that start at these rows."""
        rows, count = (np.arange(self._length)[:, None] + starts).ravel(), len(starts)
        shape = self._length, len(self._courses)
        trials = sparse.csr_array(
            (np.ones(len(rows), np.float32), rows, count * np.arange(shape[0] + 1)), shape
        )
        common = self._length * np.var(trials @ self._courses, axis=0) / count
        return common / np.maximum(self._energies[starts].sum(axis=0), 1e-300)

    def test(self, starts: np.ndarray) -> ResponseTest:
        """Compare the trials with random ones, which are drawn with a fixed seed.

        Trials that nearly coincide resemble each other. So the random ones stay a quarter of a trial apart,
        unless the true ones come closer.
        """
        random, count = np.random.default_rng(0), len(starts)
        apart = min(int(np.diff(np.sort(starts)).min()), self._length // 4)
        room = len(self._energies) - apart * (count - 1)
        draws = np.sort(random.integers(room, size=(DRAWS, count)), axis=1) + apart * np.arange(count)
        return ResponseTest(float(self(starts).max()), np.array([self(draw).max() for draw in draws]))
