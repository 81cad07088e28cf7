"""The linear map from a frame to its image, which is the posterior mean, and the posterior's deviation."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI

from fem_dot.algebra.dense import square_root
from fem_dot.algebra.tiles import BAND, add_up, mirrored
from fem_dot.geometry.distribute import share
from fem_dot.methods.series.hyperparameters import NoiseModel
from fem_dot.methods.series.variances import Term, Variances, inverse_and_volume
from fem_dot.runtime.heap import release_freed_memory
from fem_dot.runtime.parallel import agreed

OUTSIDE = ("scalp", "systemic", "known")
"""The terms of blood flow outside the brain."""
DRAWS = 200
"""The number of posterior draws, which fixes the deviations to 5 %."""


@dataclass(frozen=True)
class Estimator:
    """The linear map from a frame to the coefficients of the image's layers.

    A rank holds only the coefficients that matter at its nodes, so it images a frame by itself.
    """

    local: np.ndarray
    """Whether this rank holds each of all coefficients."""
    gain: np.ndarray
    """(fields, coefficients, channels) takes a frame to the coefficients."""
    found: np.ndarray
    """(fields, coefficients, draws) holds the estimates from frames that are drawn from the model."""
    missed: np.ndarray
    """The errors of those estimates."""
    outside: np.ndarray
    """This rank's rows of the map from a frame to its part from outside the brain; empty for other bodies."""

    def part(self, comm: MPI.Comm, local: np.ndarray) -> "Estimator":
        """Return this rank's part of a whole estimator. Not collective."""
        rows = (each.compress(local, axis=1) for each in (self.gain, self.found, self.missed))
        return Estimator(local, *rows, self.outside[share(comm, len(self.outside))])  # type: ignore[call-arg]

    def deviations(self, basis: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Return each field's posterior deviation at the basis' nodes, and how well each node is seen.

        The second is the share of the first field's prior variance that a frame takes away.
        """
        missed = np.array([np.mean((basis @ each) ** 2, axis=1) for each in self.missed])
        found = np.mean((basis @ self.found[0]) ** 2, axis=1)
        return np.sqrt(missed), found / np.maximum(found + missed[0], 1e-30)


def solve(comm: MPI.Comm, noise_model: NoiseModel, image: Mapping[Term, np.ndarray]) -> Estimator:
    """Return the estimator for the image's terms, each with the coefficients that this rank holds.

    Collective.
    """
    release_freed_memory()
    inverse, outside = _inverse_and_outside(comm, noise_model)
    release_freed_memory()
    local, start = np.concatenate(list(image.values())), 0
    gain = np.zeros((next(iter(image)).loadings.shape[1], local.sum(), len(inverse)), np.float32)
    for term, held in image.items():
        assert term.columns is not None
        # The channels of one wavelength see the fields alike, so one product serves all the fields.
        kinds, kind = np.unique(term.loadings, axis=0, return_inverse=True)
        places, factors = start + np.cumsum(held) - 1, noise_model.variances[term] @ kinds.T
        for rows, columns, values in term.columns.tiles:
            chosen = places[columns[mine := held[columns]]]
            for number, shares in enumerate(factors.T if len(chosen) else ()):
                alike = kind[rows] == number
                effects = values[alike][:, mine].T.astype(float)
                for band in (slice(first, first + 2 * BAND) for first in range(0, len(inverse), 2 * BAND)):
                    product = effects @ inverse[rows[alike], band]
                    for field, factor in zip(gain, shares, strict=True):
                        field[chosen, band] += factor * product
        start += held.sum()
    del inverse
    frames, truths = _drawn(comm, noise_model, image)
    found = gain @ frames
    return Estimator(local, gain, found, np.concatenate(truths, axis=1) - found, outside)


def _inverse_and_outside(comm: MPI.Comm, noise_model: NoiseModel) -> tuple[np.ndarray, np.ndarray]:
    """Return C^-1, and this rank's rows of `Estimator.outside`."""
    outer = {term: value for term, value in noise_model.variances.items() if term.name in OUTSIDE}
    covariance, outside = np.zeros((len(noise_model.floor),) * 2), None
    if outer:
        _add(comm, covariance, outer)
        outside = mirrored(covariance)[share(comm, len(covariance))]
        # It is about to be summed over the ranks again.
        covariance /= comm.size
    _add(comm, covariance, {term: each for term, each in noise_model.variances.items() if term not in outer})
    covariance[np.diag_indices_from(covariance)] += noise_model.floor
    with agreed(comm):
        inverse = inverse_and_volume(covariance)[0]
    if outside is None:
        return inverse, np.zeros((0, 0), np.float32)
    rows = np.empty(outside.shape, np.float32)
    for start in range(0, len(rows), BAND):
        rows[start : start + BAND] = outside[start : start + BAND] @ inverse
    return inverse, rows


def _add(comm: MPI.Comm, covariance: np.ndarray, variances: Variances) -> None:
    """Add terms to a lower triangle, of which each rank holds a summand before, and the sum after."""
    turn = comm.rank
    for term, variance in variances.items():
        if term.columns is not None:
            term.columns.dealt(turn, comm.size).add_gram(
                covariance, (term.loadings @ variance, term.loadings)
            )
            turn -= len(term.columns.tiles)
        if term.scatter is not None and comm.rank == 0:
            covariance[np.diag_indices_from(covariance)] += variance[0, 0] * term.scatter**2
    add_up(comm, covariance)


def _drawn(
    comm: MPI.Comm, noise_model: NoiseModel, image: Mapping[Term, np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return frames that are drawn from the model, and this rank's part of the images that they hold."""
    random, shape, truths = np.random.default_rng(0), (len(noise_model.floor), DRAWS), {}
    noise, frames = np.sqrt(noise_model.floor)[:, None] * random.standard_normal(shape), np.zeros(shape)
    for term, variance in noise_model.variances.items():
        if term.columns is not None:
            root, columns = square_root(variance), term.columns.dealt(comm.rank, comm.size)
            draws = random.standard_normal((root.shape[1], columns.shape[1], DRAWS))
            truth = np.tensordot(root, draws, 1).astype(np.float32)
            for loadings, field in zip(term.loadings.T, truth, strict=True):
                frames += loadings[:, None] * columns.matmat(field)
            if term in image:
                truths[term] = truth[:, image[term]]
        if term.scatter is not None:
            noise += (np.sqrt(variance[0, 0]) * term.scatter)[:, None] * random.standard_normal(shape)
    add_up(comm, frames)
    return (frames + noise).astype(np.float32), [truths[term] for term in image]
