"""How an electrical measurement differs from its model: drifts, gains and misplaced electrodes."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from fem_dot.algebra.layout import incidence
from fem_dot.forward.problem import Forward, Solution
from fem_dot.geometry.graph import Graph
from fem_dot.geometry.surface import tangents
from fem_dot.instruments.electrical.electrodes import Electrical
from fem_dot.instruments.electrical.voltages import CONDUCTIVITY_DRIFT
from fem_dot.instruments.errors.base import PERCENT, ErrorModel, Family
from fem_dot.instruments.errors.deformation import nodal_normals, shape_derivative, stacked


class ElectricalErrors(ErrorModel[Electrical]):
    """The errors of electrode data. Drifts that are offsets are given as shares of the largest voltage."""

    names = (
        *ErrorModel.names,
        "position",
        "short_channels",
        "coupling",
        "channel_gain",
        "contact",
        "ground",
        "offset",
    )

    effects = {"short_channels": "position"}

    def noise_shapes(self) -> list[np.ndarray]:
        # The noise is a floor, plus a share of the voltage, plus what leaks in from the ground.
        data = self.measurements.data
        sizes = np.abs(data.baseline) / np.abs(data.baseline).max()
        shapes = [data.std.max() * shape for shape in (np.ones_like(sizes), sizes)]
        if (leaks := np.abs(self._leaks())).max() > 1e-9:
            shapes.append(data.std * leaks / leaks.max())
        return [
            shape * (data.groups == group)
            for group in np.unique(data.groups[data.estimated])
            for shape in shapes
        ]

    def nuisance(self, predicted: np.ndarray, *, relative: bool) -> np.ndarray:
        data = self.measurements.data
        if not relative:
            return super().nuisance(predicted, relative=relative)
        return CONDUCTIVITY_DRIFT * np.column_stack([predicted, data.baseline][: 1 + data.estimated.any()])

    def families(self, forward: Forward, solution: Solution, graph: Graph, *, relative: bool) -> list[Family]:
        electrical, predicted = self.measurements, solution.predicted
        data, voltages = electrical.data, electrical.voltages
        injections, patterns = data.members("source"), data.members("detector")
        peak, each = PERCENT * np.abs(predicted).max(), PERCENT * predicted[:, None]
        series = np.einsum("ep,em->pme", voltages.injections, voltages.patterns)[voltages.valid]
        moves = self._moves(graph)
        nodes, vectors = map(np.concatenate, zip(*moves, strict=True))
        owners = np.arange(len(moves)).repeat([len(each) for each, _ in moves])
        shifts = shape_derivative(
            forward, solution, graph, nodes, vectors, incidence(owners[:, None], len(moves)).T
        )
        families = [
            *super().families(forward, solution, graph, relative=relative),
            Family(
                "position",
                self.length_unit,
                "electrodes are about {} off",
                columns=shifts,
                geometric=True,
                moves=stacked(graph, moves),
            ),
            Family(
                "short_channels",
                "%",
                "the voltages between neighbouring electrodes are about {} off",
                columns=self._neighbours(solution),
            ),
            Family("coupling", "%", "each current is about {} off", columns=each * injections),
            Family(
                "channel_gain",
                "%",
                "each reading's gain is about {} off",
                scatter=each[:, 0] * ~data.estimated,
            ),
        ]
        drifts = {
            "contact": ("each contact's voltage", series / max(np.abs(series).max(), 1e-300)),
            "ground": ("the ground under each injection", self._leaks()[:, None] * injections),
            "offset": ("each channel's zero", patterns * 1.0),
        }
        # Without a reference the contacts were fitted to an empty body, so the inclusions have biased them.
        words = " has drifted by about {}" if relative else " is off by about {}"
        families += [
            Family(name, "%", f"{what}{words} of the largest voltage", columns=peak * columns)
            for name, (what, columns) in drifts.items()
            if relative or name == "contact"
        ]
        return families

    def _neighbours(self, solution: Solution) -> LinearOperator:
        """Return a column for the error of the potential between each two electrodes: 1 % for the closest.

        A move is not small beside a short gap, and its second-order effect falls with the gap's square.
        """
        readings, gaps = solution.readings[0], pdist(self.measurements.footprints.centres)
        first, second = np.triu_indices(len(readings), 1)
        sizes = PERCENT * readings[first, second].std() * (gaps.min() / gaps) ** 2
        places = np.append(first * len(readings) + second, second * len(readings) + first)
        pairs = sparse.csr_array(
            (np.tile(sizes, 2), (places, np.tile(np.arange(len(gaps)), 2))), (readings.size, len(gaps))
        )
        return self.measurements.derivative(solution.readings) @ aslinearoperator(pairs)

    def _leaks(self) -> np.ndarray:
        """Return the share of a potential common to all electrodes that each datum picks up."""
        electrical, patterns = self.measurements, self.measurements.voltages.patterns
        leaks = (electrical.gains @ patterns / np.abs(patterns).max())[electrical.data.labels["detector"] - 1]
        return np.where(np.abs(leaks) > 1e-12, leaks, 0)

    def _moves(self, graph: Graph) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the nodes and their displacements as each electrode moves along the surface. Collective.

        The nodes at an electrode move with it, and those between two electrodes follow each in part.
        """
        footprints = self.measurements.footprints
        normals = nodal_normals(self.measurements.surface, graph)[0]
        spacings = KDTree(footprints.centres).query(footprints.centres, [2])[0][:, 0]
        inner = np.minimum(footprints.widths * (0.5 if graph.dim == 2 else 0.7), 0.49 * spacings)
        outer, moves = np.minimum(spacings - inner, 4 * inner), []
        for number, directions in enumerate(zip(*tangents(footprints.normals), strict=True)):
            distances = np.linalg.norm(graph.coordinates - footprints.centres[number], axis=1)
            nodes = np.flatnonzero(distances < outer[number])
            shares = np.minimum((outer[number] - distances[nodes]) / (outer[number] - inner[number]), 1)
            for direction in directions:
                along = direction - (normals[nodes] @ direction)[:, None] * normals[nodes]
                moves.append((nodes, shares[:, None] * along))
            # Its edges also move by themselves, as gel spreads or dries, here by half as much.
            outwards = (graph.coordinates[nodes] - footprints.centres[number]) / (2 * inner[number])
            outwards -= np.sum(outwards * normals[nodes], axis=1, keepdims=True) * normals[nodes]
            moves.append((nodes, shares[:, None] * outwards))
        return moves
