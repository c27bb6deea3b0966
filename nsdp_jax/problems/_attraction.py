"""A region of attraction of a polynomial vector field, certified by sums of squares.

The conditions are stated for the state z = T^-1 x, in which the linearisation's Lyapunov function
is z'z and the nonlinear terms matter at about |z| = 1.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import factorial

from .. import Interior, Problem, Symmetric
from .._inputs import known, real_and_finite
from ..polynomial import Polynomial, monomials, quadratic_form, sum_of_squares, variables
from ._instance import Instance
from ._limits import check_size

Tree = dict[str, Any]

# Each Gram matrix must exceed eps^`_MARGIN` I, and also its own rounding error. In a region of size
# 1, the equilibrium may be the same distance from the origin.
_MARGIN = 0.4
# The number of rays along which the region is measured, for each coefficient of V.
_RAYS = 8


def _basis(n: int, count: int) -> Any:
    """The first monomials that vanish at the origin."""
    bases = (monomials(n, degree, lowest=1) for degree in range(1, count + 1))
    return next(basis for basis in bases if len(basis) == count)


def _shared_entries(basis: Any) -> np.ndarray:
    """A mask of the entries of a Gram matrix whose monomial also belongs to another entry, besides
    the mirrored one."""
    products = (np.array(basis)[:, None] + basis).reshape(len(basis) ** 2, -1)
    _, places, counts = np.unique(products, axis=0, return_inverse=True, return_counts=True)
    return counts[places].reshape(len(basis), -1) > 2 - np.eye(len(basis))


def _gram(p: Polynomial, guess: Array, weights: Array) -> Array:
    """The Q nearest the guess with p = (w z)' Q (w z). That identity then holds whatever the
    solver's tolerance."""
    basis, both = _basis(len(p.exponents[0]), len(guess)), jnp.outer(weights, weights)
    # An entry of the Gram matrix that p determines must not depend on the guess, even by rounding,
    # or the guess would grow without limit.
    guess = guess * _shared_entries(basis)
    form = lambda gram: quadratic_form(both * gram, basis).coefficients
    unmet = sum_of_squares(p, both * guess, basis) / form(both)
    return guess + jax.linear_transpose(form, guess)(unmet)[0]


def _weighted_square(gram: Array, weights: Array, n: int) -> Polynomial:
    return quadratic_form(jnp.outer(weights, weights) * gram, _basis(n, len(gram)))


def _rate(V: Polynomial, field: list[Polynomial]) -> Any:
    return functools.reduce(operator.add, map(operator.mul, V.gradient(), field))


def _sizes(p: Polynomial) -> Polynomial:
    return Polynomial(jnp.abs(p.coefficients), p.exponents)


def _rounding(x: Tree, args: Tree, V: Polynomial, grams: Tree) -> Tree:
    """A bound on the error in each Gram matrix's eigenvalues, against the user's V and field.

    It is a running error bound (Higham, 2002, section 3.3): the same sums and products, on the
    sizes of their terms, times the precision for each operation in the longest chain.
    """
    field, weights, n = args["field"], args["weights"], len(args["field"])
    terms = Polynomial(args["change_terms"] @ jnp.abs(x["V"].coefficients), V.exponents)
    s = _weighted_square(jnp.abs(x["multiplier"]), weights["multiplier"], n)
    rate = _rate(terms, list(map(_sizes, field))) + _rate(_sizes(V), args["field_terms"])
    errors = {"positive": terms, "falling": rate + s * (1 + terms)}
    spread = {name: _gram(p, 0 * x[name], weights[name]) for name, p in errors.items()}
    unit = jnp.finfo(V.coefficients.dtype).eps * (n + V.degree + field[0].degree) / 2
    return {
        name: unit * jnp.linalg.norm(spread.get(name, 0) + jnp.abs(Q) + jnp.abs(x[name]))
        for name, Q in grams.items()
    }


def _certificates(x: Tree, args: Tree) -> Interior:
    """The polynomials that must be sums of squares: V, and -dV/dt - s (1 - V) for a sum of squares
    s. V then falls wherever it is at most 1."""
    V, field = Polynomial(args["change"] @ x["V"].coefficients, x["V"].exponents), args["field"]
    s = _weighted_square(x["multiplier"], args["weights"]["multiplier"], len(field))
    squares = {"positive": V, "falling": -_rate(V, field) - s * (1 - V)}
    grams = {name: _gram(p, x[name], args["weights"][name]) for name, p in squares.items()}
    grams["multiplier"] = x["multiplier"]
    least = float(jnp.finfo(x["multiplier"].dtype).eps) ** _MARGIN
    errors = _rounding(*jax.lax.stop_gradient((x, args, V, grams)))
    margins = {name: jnp.maximum(error, least) for name, error in errors.items()}
    return Interior({name: Q - margins[name] * jnp.eye(len(Q)) for name, Q in grams.items()})


def _negative_log_radius(x: Tree, args: Tree) -> Array:
    """Minus the mean, over the rays, of the logarithm of the distance at which V reaches 1."""
    terms, degrees = args["rays"] * x["V"].coefficients, np.sum(x["V"].exponents, 1)
    excess = lambda logs: jnp.sum(terms * jnp.exp(logs[:, None] * degrees), 1) - 1

    def bisect(excess: Callable[[Array], Array], logs: Array) -> Array:
        # Each radius is found by bisection of its logarithm. The Gram matrices' margin keeps every
        # radius within the first bracket.
        halve = lambda k, logs: logs - jnp.sign(excess(logs)) * 2.0 ** (3 - k)
        return jax.lax.fori_loop(0, jnp.finfo(logs.dtype).bits, halve, logs)

    divide = lambda linear, right: right / linear(jnp.ones_like(right))
    logs = jax.lax.custom_root(excess, jnp.zeros(len(terms), terms.dtype), bisect, divide)
    return -jnp.mean(logs) - args["log_scale"]


_ADVICE = (
    "No region was certified: do not use V. In float32, rounding may leave no room for a proof: "
    'call `jax.config.update("jax_enable_x64", True)` first.'
)
_PROBLEM = Problem(_negative_log_radius, psd=_certificates, advice=_ADVICE)


def _terms(p: Polynomial, exponents: Any) -> Array:
    """The coefficients of those monomials in p."""
    return (np.array(exponents)[:, None] == np.array(p.exponents)).all(-1) @ p.coefficients


def _linearisation(field: list[Polynomial]) -> Array:
    return jnp.stack([_terms(f, monomials(len(field), 1, lowest=1)) for f in field])


def _checked(field: Callable[..., Sequence[Any]], n: int) -> list[Polynomial]:
    x = variables(n)
    try:
        found = [0 * x[0] + part for part in field(x)]
    except TypeError as error:
        raise TypeError(
            "`field` gets polynomials, so it may use only +, -, *, whole powers and division by a "
            "number. Replace a function such as sin(x) by its Taylor polynomial, x - x**3 / 6; "
            f"the certificate is then for that field. It raised: {error}"
        ) from error
    if len(found) != n:
        raise ValueError(f"`field` must return {n} polynomials, but returned {len(found)}.")
    for part in found:
        real_and_finite("The field", part.coefficients)
    A = known(_linearisation(found))
    if A is not None and not (poles := np.linalg.eigvals(A.astype(float))).real.max() < 0:
        offset = any(known(_terms(f, [(0,) * n])).any() for f in found)  # type: ignore[union-attr]
        raise ValueError(
            f"The linearisation at the origin must be stable. Its poles are {poles}."
            + offset * " The field must also vanish at the origin."
        )
    return found


def _halves(degree: int, highest: int) -> dict[str, int]:
    """Half the degree of each sum of squares, for those of V and of the field."""
    halves = {"positive": degree // 2, "multiplier": max(highest, 2) // 2 + (degree > 2)}
    return halves | {"falling": sum(halves.values())}


def _check_size(n: int, degree: int, highest: int) -> None:
    orders = [math.comb(n + half, n) - 1 for half in _halves(degree, highest).values()]
    check_size(
        f"A certificate of degree {degree} in {n} states",
        entries=sum(order**2 for order in orders),
        dense=sum(order * (order + 1) // 2 for order in orders),
        advice="Lower `degree`, the field's degree or the number of states.",
    )


def _coefficients(field: list[Polynomial], degree: int) -> Array:
    """A row for each state, for the monomials of degrees 1 to `degree`."""
    return jnp.stack([_terms(f, monomials(len(field), degree, lowest=1)) for f in field])


def _change(T: Array, terms: Any) -> Array:
    """The matrix that takes the coefficients of p(x) to those of p(T z)."""
    affine, degree = monomials(len(T), 1), max(map(sum, terms))
    factors = jax.scipy.linalg.block_diag(jnp.ones((1, 1), T.dtype), T)
    # Each monomial in x = T z is a product of equally many factors, each of which is 1 or an entry
    # of T z.
    chosen = np.array([np.repeat(range(len(affine)), (degree - sum(t), *t)) for t in terms])
    product = lambda rows: _terms(
        functools.reduce(operator.mul, (Polynomial(row, affine) for row in rows)), terms
    )
    return jax.vmap(product, out_axes=1)(factors[chosen])


def _lyapunov_coordinates(A: Array) -> tuple[Array, Array]:
    """A T for which z'z falls under dz/dt = T^-1 A T z, and a rotation to the axes of its rate."""
    n, identity = len(A), jnp.eye(len(A))
    T = identity
    # Further passes make the result nearly independent of the states' units.
    for _ in range(3):
        now = jnp.linalg.solve(T, A @ T).T
        P = jnp.linalg.solve(jnp.kron(now, identity) + jnp.kron(identity, now), -identity.ravel())
        T = T @ jnp.linalg.inv(jnp.linalg.cholesky(P.reshape(n, n))).T
    return T, jnp.linalg.eigh(jax.lax.stop_gradient(jnp.linalg.solve(T, A @ T)))[1]


def _radius(F: Array, rates: Array, orders: np.ndarray) -> Array:
    """About the |z| at which the nonlinear terms outweigh the slowest mode's decay."""
    F = F / jnp.sqrt(rates * rates.min())[:, None]
    squares = [jnp.sum(F[:, orders == k] ** 2) for k in range(2, orders.max() + 1)]
    root = lambda s, k: jnp.where(s > 0, jnp.where(s > 0, s, 1) ** (0.5 / k), 0)
    bend = sum(root(s, k) for k, s in enumerate(squares, 1))
    return 1 / jnp.where(bend > 0, bend, 1)


def _rays(n: int, count: int) -> np.ndarray:
    if n <= 2:
        angles = np.linspace(0, 2 * np.pi, count if n == 2 else 2, endpoint=False)
        return np.stack([np.cos(angles), np.sin(angles)], 1)[:, :n]
    half = np.random.default_rng(0).normal(size=(count // 2, n))
    return np.vstack([half, -half]) / np.tile(np.linalg.norm(half, axis=1), 2)[:, None]


def _first_grams(n: int, halves: dict[str, int]) -> dict[str, np.ndarray]:
    """A certificate for the linearisation, on a region in which the nonlinear terms are slight.

    With u = |4 z|^2 and du/dt = -2 r, it is V = u + u^2 + ... and s = r (1 + u / 2 + ...).
    """
    V, s = np.ones(halves["positive"]), 0.5 ** np.arange(halves["multiplier"])
    falling = -np.convolve(s, [1, *-V])
    falling[: len(V)] += 2 * np.arange(1, len(V) + 1)
    grams = {}
    for name, series in {"positive": V, "multiplier": s, "falling": falling}.items():
        powers = np.array(monomials(n, halves[name], lowest=1))
        k = powers.sum(1)
        grams[name] = np.diag(series[k - 1] * 16.0**k * factorial(k) / factorial(powers).prod(1))
    return grams


@eqx.filter_jit
def _start_and_data(parts: list[Polynomial], degree: int) -> tuple[Tree, Tree, Array]:
    """The start, the problem's data, and the equilibrium's distance from the origin in z."""
    n, highest = len(parts), max(2, *(part.degree for part in parts))
    terms, basis = monomials(n, degree, lowest=2), lambda half: monomials(n, half, lowest=1)
    f, orders = _coefficients(parts, highest), np.sum(basis(highest), 1)
    in_z = lambda T: jnp.linalg.solve(T, f) @ _change(T, basis(highest)).T

    T, rotation = _lyapunov_coordinates(f[:, :n])
    F = in_z(T := T @ rotation)
    rates = jnp.abs(jax.lax.stop_gradient(jnp.diagonal(F)))
    T *= 2 * _radius(F, rates, orders)  # `_radius` underestimates, so it is doubled
    # Time is scaled too, so that z'z falls at a mean rate of about 1.
    F, speed, change = in_z(T), rates.mean(), _change(T, terms)
    F_terms = jnp.abs(f) @ _change(jnp.abs(T), basis(highest)).T + jnp.abs(T) @ jnp.abs(F)
    F_terms = jnp.abs(jnp.linalg.inv(T)) @ F_terms

    # The square of a monomial decays at the mean rate of its factors. The Gram matrices are scaled
    # by that rate, so each monomial's margin is relative to its own decay.
    halves = _halves(degree, highest)
    shares = {name: np.array(basis(half)) for name, half in halves.items()}
    weights = {name: jnp.sqrt(m @ rates / m.sum(1) / speed) for name, m in shares.items()}
    weights["positive"] = jnp.ones_like(weights["positive"])
    rays = _rays(n, _RAYS * len(terms)) @ rotation
    args = {
        "field": [Polynomial(row / speed, basis(highest)) for row in F],
        "field_terms": [Polynomial(row / speed, basis(highest)) for row in F_terms],
        "change": change,
        "change_terms": _change(jnp.abs(T), terms),
        "weights": weights,
        "rays": jnp.prod(rays[:, None] ** np.array(terms), -1) @ change,  # V's monomials on each
        "log_scale": jnp.linalg.slogdet(T)[1] / n,
    }
    x0: Tree = {name: Symmetric(jnp.asarray(Q)) for name, Q in _first_grams(n, halves).items()}
    V = _terms(quadratic_form(x0["positive"].value, basis(degree // 2)), terms)
    x0["V"] = Polynomial(jnp.linalg.solve(change, V), terms)
    residual = jnp.concatenate([_terms(part, [(0,) * n]) for part in parts])
    offset = jnp.linalg.norm(jnp.linalg.solve(f[:, :n] @ T, residual))
    return jax.lax.stop_gradient(x0), args, jax.lax.stop_gradient(offset)


def region_of_attraction(
    field: Callable[..., Sequence[Any]], n: int, *, degree: int = 2
) -> Instance:
    """Find a large set {V <= 1} from which dx/dt = field(x) tends to the origin.

    `field` takes n polynomials and returns n, using `+`, `-`, `*` and `**`. The origin must be an
    equilibrium with a stable linearisation. The answer is the polynomial `sol.x["V"]`, of an even
    `degree`. It is found together with its multiplier, and the objective is minus the logarithm of
    the set's mean radius.

    Under the default solver every iterate from the instance's start is a strict certificate, so
    the tolerance affects only the size of the set.
    """
    if not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"`n` must be the number of states, not {n!r}.")
    if not isinstance(degree, int | np.integer) or degree < 2 or degree % 2:
        raise ValueError(f"`degree` must be an even number from 2, not {degree!r}.")
    _check_size(int(n), int(degree), 1)
    parts = _checked(field, int(n))
    _check_size(int(n), int(degree), max(part.degree for part in parts))
    with jax.default_matmul_precision("highest"):
        x0, args, offset = _start_and_data(parts, int(degree))
    # An offset that is traced cannot raise an error. If it is too large, the constraints are made
    # not finite instead, so that no certificate is returned.
    too_far = offset > jnp.finfo(offset.dtype).eps ** _MARGIN
    if known(too_far):
        raise ValueError(
            f"The field must vanish at the origin, but its equilibrium is {known(offset):.2g} "
            "times the region's size away. Shift the equilibrium there."
        )
    args["change"] = jnp.where(too_far, jnp.nan, args["change"])
    return Instance(_PROBLEM, x0, args)
