"""Optode data are logarithms of amplitudes, then phase lags, at one or several wavelengths."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sparse
from dolfinx import fem

from fem_dot.data import OptodeData
from fem_dot.errors import InputError, UnresolvedError
from fem_dot.geometry.surface import Surface
from fem_dot.measurements.base import Acquisition, Measurements, with_values
from fem_dot.measurements.checks import checked_array, checked_deviations, checked_noise
from fem_dot.measurements.observations import Observations, left_out
from fem_dot.measurements.placement import Placement
from fem_dot.models import optics
from fem_dot.models.diffusion import Diffusion
from fem_dot.models.protocol import Model


class Optical(Measurements):
    """An optical instrument measures the light that leaves the body. Construction is collective."""

    kind = "optodes"
    length_unit = "mm"

    def __init__(self, surface: Surface, data: OptodeData, typical: Mapping[str, float]) -> None:
        self.surface, self._data, origin = surface, data, data.origin
        if not 0 <= data.frequency_mhz < np.inf:
            raise InputError(f"frequency_mhz is {data.frequency_mhz}; it must be 0 or positive")
        self.boundary_factor = optics.boundary_factor(data.refractive_index, data.boundary)
        omega = 2e6 * np.pi * data.frequency_mhz * data.refractive_index / data.light_speed
        self._parts = 2 if omega else 1
        self.model = Diffusion(
            robin=fem.Constant(surface.mesh, 1 / (2 * self.boundary_factor)),
            omega=fem.Constant(surface.mesh, omega) if omega else None,
        )
        links = self._checked_links()
        self._wavelengths, operator, properties = _spectra(data, len(links))
        self._properties = properties
        self.names = coefficient_names(data)
        self.maps = [lambda values, f=f: optics.diffusion_coefficients(f(values)) for f in properties]  # type: ignore[misc]
        arrays = {name: np.array(value) for name, value in typical.items()}
        self.depth = depth = float(np.mean([1 / f(arrays)["musp"] for f in properties]))
        self.sources = Placement(surface, data.sources, "source", depth)
        self.detectors = Placement(surface, data.detectors, "detector", 0.0)
        self.sensors = {"sources": self.sources.positions, "detectors": self.detectors.positions}

        self._phased = bool(omega) and (data.amplitude is None or data.phase is not None)
        observed = self._logarithms(data.amplitude, data.phase, "")
        reference = None
        if data.reference_amplitude is not None:
            reference = self._logarithms(data.reference_amplitude, data.reference_phase, "reference_")
        self._alive = np.isfinite(observed if reference is None else observed + reference).all(axis=0)
        if not self._alive.any():
            raise InputError(f"{origin.name}: no channel has a positive amplitude")
        self._index = operator[self._alive], *links[self._alive].T
        count, kinds = int(self._alive.sum()), len(observed)
        self.is_phase = np.arange(kinds * count) >= count
        self._channels = np.tile(np.arange(count), kinds)
        operators, sources, detectors = (numbers[self._channels] for numbers in self._index)
        suffixes = np.array([f" at {w:g} nm" for w in self._wavelengths] or [""])[operators]
        levels = [self._noise("noise", 1.0), self._noise("phase_noise_deg", np.pi / 180)][:kinds]
        self.data = Observations(
            values=observed[:, self._alive].ravel(),
            reference=None if reference is None else reference[:, self._alive].ravel(),
            std=np.concatenate([std for std, _ in levels]),
            estimated=np.repeat([estimated for _, estimated in levels], count),
            groups=2 * operators + self.is_phase,
            labels={
                "quantity": np.char.add(np.where(self.is_phase, "phase lag (rad)", "ln amplitude"), suffixes),
                "source": sources + 1,
                "detector": detectors + 1,
            },
            positions=self.detectors.positions[detectors],
            channels=self._channels,
            notes=() if self._alive.all() else (left_out(links + 1, ~self._alive, "dead", self.ends),),
        )
        if data.extinction is None:
            self.aliases = {"sigma": "musp", "mu": "mua"}

    def acquire(self, model: Model, space: fem.FunctionSpace, degree: int) -> Acquisition:
        # A point source has no flux in H(div), so the first-order system gives it a width.
        first_order = space.ufl_element().is_mixed
        sources = self.sources.profiles(degree, widen_points=first_order)
        if not first_order:
            sources = replace(sources, point_loads=self.sources.points(model, space)[:: self._parts])
        exitance = self.detectors.functionals(model, space, degree) / (2 * self.boundary_factor)
        return Acquisition(model, space, sources, exitance)

    def predict(self, readings: np.ndarray) -> np.ndarray:
        fields = self._fields(readings)
        if (bad := ~(np.abs(fields) > 0 if self._parts == 2 else fields.real > 0)).any():
            source, detector = (numbers[bad][0] + 1 for numbers in self._index[1:])
            raise UnresolvedError(
                f"the model's light from source {source} is not positive at detector {detector}: "
                "the mesh is too coarse for this absorption, or is not in mm. Refine it, or try degree = 2"
            )
        return np.concatenate([np.log(np.abs(fields)), -np.angle(fields)])[: len(self._channels)]

    def derivative(self, readings: np.ndarray) -> sparse.sparray:
        inverse = 1 / self._fields(readings)
        operator, source, detector = self._index
        first = np.ravel_multi_index((operator, source, detector * self._parts), readings.shape)
        rows = [inverse.real, -inverse.imag], [-inverse.imag, -inverse.real]
        values = np.hstack(rows)[: self._parts, : len(self._channels)].T
        columns = first[self._channels, None] + np.arange(self._parts)
        starts = np.arange(len(values) + 1) * self._parts
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), readings.size))

    def targets(self, readings: np.ndarray, scattered: np.ndarray) -> np.ndarray:
        exponent = scattered[~self.is_phase] - 1j * (scattered[self.is_phase] if self._phased else 0)
        fields = self._fields(readings) * np.exp(exponent)
        full = np.full(readings.shape, np.nan)
        pairs = full.reshape(*readings.shape[:2], -1, self._parts)
        pairs[self._index] = np.column_stack([fields.real, fields.imag])[:, : self._parts]
        return full

    def filled(self, values: np.ndarray, random: np.random.Generator) -> OptodeData:
        noisy = values + np.where(self.data.estimated, 0, self.data.std) * random.standard_normal(len(values))
        full = np.full((2, len(self._alive)), np.nan)
        full[: 1 + self._phased, self._alive] = noisy.reshape(1 + self._phased, -1)
        return with_values(
            self._data, amplitude=np.exp(full[0]), phase=full[1] % (2 * np.pi) if self._phased else None
        )

    def wrap(self, difference: np.ndarray) -> np.ndarray:
        return np.where(self.is_phase, (difference + np.pi) % (2 * np.pi) - np.pi, difference)

    def derived(self, values: optics.Nodal) -> optics.Nodal:
        if not self._wavelengths:
            return self.maps[0](values)
        spectra = zip(self._wavelengths, self._properties, strict=True)
        return {f"at_{nm:g}nm_{name}": field for nm, at in spectra for name, field in at(values).items()}

    def describe(self) -> dict[str, object]:
        data = self._data
        return {
            "sources": len(self.sensors["sources"]),
            "detectors": len(self.sensors["detectors"]),
            "channels": int(self._alive.sum()),
            "frequency_mhz": data.frequency_mhz,
            "refractive_index": data.refractive_index,
            "boundary_factor": self.boundary_factor,
            "wavelengths_nm": self._wavelengths,
        }

    def _noise(self, name: str, scale: float) -> tuple[np.ndarray, bool]:
        """Return the live channels' deviations from a field of the data, and whether they are a guess."""
        data = self._data
        level, each = getattr(data, name), getattr(data, f"channel_{name}")
        if each is not None:
            return scale * checked_deviations(each, self._alive, f"channel_{name}", data.origin), False
        std = checked_noise(level, name, data.origin) * (1 if level is None else scale)
        return np.full(self._alive.sum(), std), level is None

    def _fields(self, readings: np.ndarray) -> np.ndarray:
        return (
            readings.reshape(*readings.shape[:2], -1, self._parts)[self._index]
            @ np.array([1, 1j])[: self._parts]
        )

    def _checked_links(self) -> np.ndarray:
        data = self._data
        links = checked_array(data.links, (-1, 2), "links", data.origin)
        for column, what, optodes in ((0, "source", data.sources), (1, "detector", data.detectors)):
            if (unknown := ~np.isin(links[:, column], np.arange(len(optodes.positions)))).any():
                row = int(unknown.argmax())
                raise InputError(
                    f"{data.origin.at(row)}: there is no {what} with index {links[row, column]:g}"
                )
        return links.astype(int)

    def _logarithms(self, amplitude: np.ndarray | None, phase: np.ndarray | None, prefix: str) -> np.ndarray:
        """Return rows of ln amplitude and, in the frequency domain, of phase."""
        size, origin = (len(self._data.links),), self._data.origin
        if amplitude is None:
            return np.zeros((1 + self._phased, *size))
        amplitude = checked_array(amplitude, size, f"{prefix}amplitude", origin)
        rows = [np.log(np.where(amplitude > 0, amplitude, np.nan))]
        if self._phased:
            if phase is None:
                raise InputError(f"{origin.name}: the data have phases, but their reference has none")
            rows.append(checked_array(phase, size, f"{prefix}phase", origin))
        return np.array(rows)


def coefficient_names(data: OptodeData) -> tuple[str, ...]:
    """Return the names of the coefficients that these data depend on."""
    return ("mua", "musp") if data.extinction is None else (*data.extinction, *optics.SCATTER)


def _spectra(data: OptodeData, channels: int) -> tuple[list[float], np.ndarray, list[optics.NodalMap]]:
    """Return the wavelengths, each channel's place among them, and the optical properties at each."""
    given = np.zeros(channels)
    if data.wavelength_nm is not None:
        given = checked_array(data.wavelength_nm, (channels,), "wavelength_nm", data.origin)
    wavelengths, operator = np.unique(given, return_inverse=True)
    if data.extinction is None:
        if len(wavelengths) > 1:
            raise InputError(
                f"{data.origin.name}: several wavelengths need an extinction table; or choose one"
            )
        return [], operator, [lambda values: values]
    for name, spectrum in data.extinction.items():
        if missing := [w for w in wavelengths if w not in spectrum]:
            raise InputError(f"{data.origin.name}: the extinction table has no {name} at {missing[0]:g} nm")
    factors = [{name: spectrum[w] for name, spectrum in data.extinction.items()} for w in wavelengths]
    return wavelengths.tolist(), operator, list(map(optics.spectral_map, factors, wavelengths))
