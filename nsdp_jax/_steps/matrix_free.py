"""The trust-region subproblem, and a test of curvature, from Hessian products alone."""

from jax import Array

from .._numerics.arrays import eps, norm, tiny
from .._numerics.backend import xp
from .._numerics.control import select
from .._numerics.krylov import Operator, conjugate_gradients
from .._numerics.probes import generic
from .base import TrustRegionStep

# The forcing term: |H d + g| <= FORCING |g|. Looser steps cost more eigendecompositions.
FORCING = 0.03
# The most Hessian products for one step. Beyond that, a new model lowers the merit more than
# further products do.
_PRODUCT_LIMIT = 400
# The test of curvature needs at most n products in exact arithmetic, and gets this many times n.
_TEST_LIMIT = 20


def steihaug(
    product: Operator,
    gradient: Array,
    diagonal: Array,
    units: Array,
    radius: Array,
    *,
    forcing: Array | float = FORCING,
    wanted: Array | bool = True,
) -> TrustRegionStep:
    """Truncated conjugate gradients within |d / units| <= radius, diagonally preconditioned."""
    limit = xp.where(wanted, _PRODUCT_LIMIT, 0)
    end = conjugate_gradients(
        product, gradient, diagonal, tolerance=forcing, limit=limit, units=units, radius=radius
    )
    slope = gradient @ end.step
    curvature = end.residual @ end.step - slope
    return TrustRegionStep(
        end.step, slope, curvature, norm(end.step / units), end.on_boundary, end.products
    )


def search_for_curvature(
    product: Operator,
    gradient: Array,
    diagonal: Array,
    units: Array,
    radius: Array,
    *,
    wanted: Array | bool = True,
) -> tuple[TrustRegionStep, Array]:
    """A step along negative curvature if one is met, else zero; and whether there is none.

    Conjugate gradients cannot shrink the part of a residual that lies along negative curvature. A
    generic one has about 1 / sqrt(n) there, so shrinking it far below that rules such curvature
    out. Running out of products rules out nothing.
    """
    n, start = gradient.size, generic(gradient.shape, gradient.dtype) * xp.sqrt(diagonal)
    tolerance, limit = eps(start) ** 0.25 / n**0.5, xp.where(wanted, _TEST_LIMIT * n, 0)
    end = conjugate_gradients(product, start, diagonal, tolerance=tolerance, limit=limit)
    factor = radius / (norm(end.direction / units) + tiny(start))
    factor = factor * xp.where(gradient @ end.direction > 0, -1, 1)
    d = factor * end.direction
    escape = TrustRegionStep(
        d, gradient @ d, factor**2 * end.curvature, radius, end.on_boundary, end.products
    )
    none = TrustRegionStep(*map(xp.zeros_like, escape))._replace(products=end.products)
    return select(end.on_boundary, escape, none), end.converged
