"""The error model of each kind of measurement."""

from fem_dot.measurements.base import Measurements
from fem_dot.measurements.electrical import Electrical
from fem_dot.measurements.emission import Emission
from fem_dot.measurements.flight import Flight
from fem_dot.measurements.optical import Optical
from fem_dot.measurements.samples import Samples
from fem_dot.model_errors.base import ErrorModel
from fem_dot.model_errors.electrical import ElectricalErrors
from fem_dot.model_errors.emission import EmissionErrors
from fem_dot.model_errors.flight import FlightErrors
from fem_dot.model_errors.optical import OpticalErrors
from fem_dot.model_errors.samples import SampleErrors


def errors_of(measurements: Measurements) -> ErrorModel:
    """Return the error model of an instrument. One that has none of its own gets what all kinds share."""
    match measurements:
        case Flight():
            return FlightErrors(measurements)
        case Emission():
            return EmissionErrors(measurements)
        case Optical():
            return OpticalErrors(measurements)
        case Electrical():
            return ElectricalErrors(measurements)
        case Samples():
            return SampleErrors(measurements)
    return ErrorModel(measurements)
