"""The quadrature degrees of a form, stated so that its derivatives share them."""

from collections.abc import Mapping

import ufl


def quadrature_degrees(form: ufl.Form) -> dict[str, int]:
    """Return the quadrature degree that UFL estimates for each type of integral in a form."""
    degrees: dict[str, int] = {}
    for integral in ufl.algorithms.expand_derivatives(form).integrals():
        kind, degree = integral.integral_type(), ufl.algorithms.estimate_total_polynomial_degree(integral)
        degrees[kind] = max(degrees.get(kind, 0), degree)
    return degrees


def pinned(form: ufl.Form, degrees: Mapping[str, int]) -> ufl.Form:
    """Return the form with its quadrature degrees stated.

    The derivative of a form in 1 / q is exact only under the form's own quadrature rule.
    """
    return ufl.Form(
        [
            each.reconstruct(metadata={"quadrature_degree": degrees[each.integral_type()], **each.metadata()})
            for each in form.integrals()
        ]
    )
