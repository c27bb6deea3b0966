"""A region of attraction of a polynomial vector field, certified by sums of squares.

The conditions are stated for the state z = T^-1 x, in which the linearisation's Lyapunov function
is z'z and the nonlinear terms matter at about |z| = 1.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import Interior, Problem, Symmetric
from ..polynomial import Polynomial, monomials, quadratic_form, sum_of_squares, variables
from ._instance import Instance, known, real_and_finite

Tree = dict[str, Any]

# Each Gram matrix must exceed I times this power of the precision, far above its rounding errors.
_MARGIN = 0.4
# Rays along which the region is measured, for each coefficient of V.
_RAYS = 8


def _basis(n: int, count: int) -> Any:
    """The first monomials that vanish at the origin."""
    bases = (monomials(n, degree, lowest=1) for degree in range(1, count + 1))
    return next(basis for basis in bases if len(basis) == count)


def _gram(p: Polynomial, guess: Array) -> Array:
    """The Gram matrix of p that is nearest the guess. No tolerance on an equation can spoil it."""
    basis = _basis(len(p.exponents[0]), len(guess))
    form = lambda gram: quadratic_form(gram, basis).coefficients
    unmet = sum_of_squares(p, guess, basis) / form(jnp.ones_like(guess))
    return guess + jax.linear_transpose(form, guess)(unmet)[0]


def _squares(x: Tree, args: Tree) -> Tree:
    """V, and -dV/dt - s (1 - V) for a sum of squares s: so V falls wherever it is at most 1."""
    V, field = Polynomial(args["change"] @ x["V"].coefficients, x["V"].exponents), args["field"]
    s = quadratic_form(x["multiplier"], _basis(len(field), len(x["multiplier"])))
    falling = (-slope * f for slope, f in zip(V.gradient(), field, strict=True))
    return {"positive": V, "falling": sum(falling, start=-s * (1 - V))}


def _certificates(x: Tree, args: Tree) -> Interior:
    grams = {name: _gram(p, x[name]) for name, p in _squares(x, args).items()}
    grams["multiplier"] = x["multiplier"]
    margin = float(jnp.finfo(x["multiplier"].dtype).eps) ** _MARGIN
    return Interior({name: Q - margin * jnp.eye(len(Q)) for name, Q in grams.items()})


def _shortfall(x: Tree, args: Tree) -> Array:
    """Minus the mean, over the rays, of the logarithm of the distance at which V reaches 1."""
    terms, degrees = args["rays"] * x["V"].coefficients, np.sum(x["V"].exponents, 1)
    excess = lambda logs: jnp.sum(terms * jnp.exp(logs[:, None] * degrees), 1) - 1

    def bisect(excess: Callable[[Array], Array], logs: Array) -> Array:
        # The margin keeps every radius within the first bracket.
        halve = lambda k, logs: logs - jnp.sign(excess(logs)) * 2.0 ** (3 - k)
        return jax.lax.fori_loop(0, jnp.finfo(logs.dtype).bits, halve, logs)

    divide = lambda linear, right: right / linear(jnp.ones_like(right))
    logs = jax.lax.custom_root(excess, jnp.zeros(len(terms), terms.dtype), bisect, divide)
    return -jnp.mean(logs) - args["log_scale"]


_PROBLEM = Problem(_shortfall, psd=_certificates, advice="No region was certified: do not use V.")


def _terms(p: Polynomial, exponents: Any) -> Array:
    """The coefficients of those monomials in p."""
    return (np.array(exponents)[:, None] == np.array(p.exponents)).all(-1) @ p.coefficients


def _linearisation(field: list[Polynomial]) -> Array:
    return jnp.stack([_terms(f, monomials(len(field), 1, lowest=1)) for f in field])


def _checked(field: Callable[..., Sequence[Any]], n: int) -> list[Polynomial]:
    x = variables(n)
    found = [0 * x[0] + part for part in field(x)]
    if len(found) != n:
        raise ValueError(f"`field` must return {n} polynomials, but returned {len(found)}.")
    for part in found:
        values = known(real_and_finite("The field", part.coefficients))
        constant = ~np.array(part.exponents).any(1)
        if values is not None and np.abs(values @ constant) > 1e-12 * np.abs(values).max():
            raise ValueError("The field must vanish at the origin. Shift the equilibrium there.")
    A = known(_linearisation(found))
    if A is not None and not (poles := np.linalg.eigvals(A)).real.max() < 0:
        raise ValueError(f"The linearisation at the origin must be stable. Its poles are {poles}.")
    return found


def _in_coordinates(field: list[Polynomial], T: Array, degree: int) -> Array:
    """The coefficients of dz/dt, for the monomials of degrees 1 to `degree`."""
    terms = monomials(len(T), degree, lowest=1)
    return jnp.linalg.solve(T, jnp.stack([_terms(f, terms) for f in field])) @ _change(T, terms).T


def _change(T: Array, terms: Any) -> Array:
    """The matrix that takes the coefficients of p(x) to those of p(T z)."""
    affine, degree = monomials(len(T), 1), max(map(sum, terms))
    factors = jax.scipy.linalg.block_diag(jnp.ones((1, 1), T.dtype), T)
    # Each monomial is a product of that many factors, each 1 or an entry of T z.
    chosen = np.array([np.repeat(range(len(affine)), (degree - sum(t), *t)) for t in terms])
    product = lambda rows: _terms(
        functools.reduce(operator.mul, (Polynomial(row, affine) for row in rows)), terms
    )
    return jax.vmap(product, out_axes=1)(factors[chosen])


def _coordinates(field: list[Polynomial], degree: int) -> tuple[Array, Array]:
    """T, and the coefficients of dz/dt in a time in which z'z falls at a rate of about 1."""
    n, identity = len(field), jnp.eye(len(field))
    A = _linearisation(field)
    T = identity
    # Further passes make the result nearly independent of the states' units.
    for _ in range(3):
        now = jnp.linalg.solve(T, A @ T).T
        P = jnp.linalg.solve(jnp.kron(now, identity) + jnp.kron(identity, now), -identity.ravel())
        T = T @ jnp.linalg.inv(jnp.linalg.cholesky(P.reshape(n, n))).T
    F, orders = _in_coordinates(field, T, degree), np.sum(monomials(n, degree, lowest=1), 1)
    F /= -jnp.trace(F[:, :n]) / n
    squares = [jnp.sum(F[:, orders == k] ** 2) for k in range(2, degree + 1)]
    root = lambda s, k: jnp.where(s > 0, jnp.where(s > 0, s, 1) ** (0.5 / k), 0)
    bend = sum(root(s, k) for k, s in enumerate(squares, 1))
    radius = 1 / jnp.where(bend > 0, bend, 1)
    return radius * T, F * radius ** (orders - 1)


def _rays(n: int, count: int) -> np.ndarray:
    if n <= 2:
        angles = np.linspace(0, 2 * np.pi, count if n == 2 else 2, endpoint=False)
        return np.stack([np.cos(angles), np.sin(angles)], 1)[:, :n]
    half = np.random.default_rng(0).normal(size=(count // 2, n))
    return np.vstack([half, -half]) / np.tile(np.linalg.norm(half, axis=1), 2)[:, None]


@eqx.filter_jit
def _start_and_data(parts: list[Polynomial], degree: int) -> tuple[Tree, Tree]:
    n = len(parts)
    highest = max(2, *(part.degree for part in parts))
    T, F = _coordinates(parts, highest)
    terms, basis = monomials(n, degree, lowest=2), lambda half: monomials(n, half, lowest=1)
    rays, change = _rays(n, _RAYS * len(terms)), _change(T, terms)
    args = {
        "field": [Polynomial(row, basis(highest)) for row in F],
        "change": change,
        "rays": np.prod(rays[:, None] ** terms, -1) @ change,  # each monomial of V on each ray
        "log_scale": jnp.linalg.slogdet(T)[1] / n,
    }
    halves = {"positive": degree // 2, "multiplier": highest // 2 + (degree > 2)}
    halves["falling"] = sum(halves.values())
    x0: Tree = {name: Symmetric(jnp.eye(len(basis(half)))) for name, half in halves.items()}
    V = _terms(quadratic_form(x0["positive"].value, basis(degree // 2)), terms)
    x0["V"] = Polynomial(jnp.linalg.solve(change, V), terms)
    return jax.lax.stop_gradient(x0), args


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
    return Instance(_PROBLEM, *_start_and_data(_checked(field, n), int(degree)))
