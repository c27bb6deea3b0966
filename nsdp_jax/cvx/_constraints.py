"""CVXPY's constraints: what each states, and its dual values in CVXPY's signs and shapes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import Interior, spectral
from ._atoms import hermitian_part
from ._statement import Statement

# For each kind of constraint, the arrays that a CVXPY constraint and its atoms have added. The
# constraint's own come last.
Stated = dict[str, list[Any]]


class ConstraintRule(NamedTuple):
    # Each expression, with 1 if a greater value is harder to meet, -1 if a lesser one, and else 0.
    operands: Callable[[Any], list[tuple[Any, int]]]
    state: Callable[..., None]  # (statement, constraint, *values)
    duals: Callable[[Any, Stated, Stated], list[Any]]  # (constraint, values, multipliers)
    conic: bool = True


def _one_array(kind: str, sign: int, dual_sign: int = 1) -> ConstraintRule:
    """The rule for a constraint that says that sign * expression lies in one cone."""
    return ConstraintRule(
        lambda c: [(c.expr, -sign * (kind == "ineq"))],
        lambda to, _, value: to.arrays[kind].append(value if sign > 0 else -value),
        lambda _, __, multipliers: [dual_sign * multipliers[kind][-1]],
    )


def _rows(constraint: Any, X: Any) -> Any:
    """X with a row for each cone. Applied twice it gives X again, up to its shape."""
    return X.reshape(1, -1) if X.ndim < 2 else X.T if constraint.axis == 0 else X


def _second_order_duals(constraint: Any, _: Stated, multipliers: Stated) -> list[Any]:
    z, X = multipliers["soc"][-1], constraint.args[1]
    u = z[:, 1:] if X.is_real() else [1, 1j] @ z[:, 1:].reshape(len(z), 2, -1)
    return [z[:, 0], _rows(constraint, u)]


def _rotated(to: Statement, constraint: Any, t: Array, u: Array, X: Array) -> None:
    to.rotated_norm(_rows(constraint, X), 2 * t.ravel(), u.ravel())


def _rotated_duals(constraint: Any, _: Stated, multipliers: Stated) -> list[Any]:
    z = multipliers["soc"][-1]
    return [z[:, 0] + z[:, 1], (z[:, 0] - z[:, 1]) / 2, _rows(constraint, z[:, 2:])]


def _exponential(to: Statement, _: Any, x: Array, y: Array, z: Array) -> None:
    """y exp(x / y) <= z, as x <= y log(z / y), which does not overflow."""
    to.ineq(Interior(jnp.stack([y, z])))
    to.ineq(y * jnp.log(z / y) - x)


def _exponential_duals(_: Any, values: Stated, multipliers: Stated) -> list[Any]:
    (y, z), ((of_y, of_z), w) = values["ineq"][-2], multipliers["ineq"][-2:]
    return [-w, w * (np.log(z / y) - 1) + of_y, w * y / z + of_z]


def _power(to: Statement, W: Array, z: Array, alpha: Array) -> None:
    """|z| <= the product of W^alpha, along the last axis."""
    mean = jnp.exp(jnp.sum(alpha * jnp.log(W), -1))
    to.ineq(Interior(W))
    to.ineq(jnp.stack([mean - z, mean + z]))


def _power_duals(values: Stated, multipliers: Stated, alpha: Any) -> tuple[Any, Any]:
    W, (of_W, (upper, lower)) = values["ineq"][-2], multipliers["ineq"][-2:]
    mean = np.prod(W**alpha, -1)
    return ((upper + lower) * mean)[..., None] * alpha / W + of_W, lower - upper


def _power_3d(to: Statement, _: Any, x: Array, y: Array, z: Array, alpha: Array) -> None:
    pair = lambda a, b: jnp.stack([a.ravel(), b.ravel()], -1)
    _power(to, pair(x, y), z.ravel(), pair(alpha, 1 - alpha))


def _power_3d_duals(constraint: Any, *stated: Stated) -> list[Any]:
    alpha = np.ravel(constraint.alpha.value)
    of_pairs, of_z = _power_duals(stated[0], stated[1], np.stack([alpha, 1 - alpha], -1))
    return [*of_pairs.T, of_z]


def _power_nd_duals(constraint: Any, *stated: Stated) -> list[Any]:
    of_W, of_z = _power_duals(stated[0], stated[1], _rows(constraint, constraint.alpha.value))
    return [_rows(constraint, of_W), of_z]


def _operator_entropy(to: Statement, _: Any, *matrices: Array) -> None:
    """X^(1/2) log(X^(1/2) Y^-1 X^(1/2)) X^(1/2) <= Z, exactly and with no quadrature."""
    X, Y, Z = map(hermitian_part, matrices)
    root = spectral.sqrtm(X)
    to.psd(Interior(jnp.stack([X, Y])))
    to.psd(hermitian_part(Z - root @ spectral.logm(root @ jnp.linalg.solve(Y, root)) @ root))


def _arguments(*sides: int) -> Callable[[Any], list[tuple[Any, int]]]:
    return lambda constraint: list(zip(constraint.args, sides, strict=True))


def _with_alpha(constraint: Any) -> list[tuple[Any, int]]:
    return [(expression, 0) for expression in (*constraint.args, constraint.alpha)]


FORMS = {
    "inequality": _one_array("ineq", -1),
    "nonpos": _one_array("ineq", -1),
    "nonneg": _one_array("ineq", 1),
    "equality": _one_array("eq", 1, -1),
    "zero": _one_array("eq", 1, -1),
    "psd": _one_array("psd", 1),
    "soc": ConstraintRule(
        _arguments(-1, 0),
        lambda to, c, t, X: to.norm(_rows(c, X), t.ravel()),
        _second_order_duals,
    ),
    "rsoc": ConstraintRule(_arguments(-1, -1, 0), _rotated, _rotated_duals),
    "expcone": ConstraintRule(_arguments(0, 0, 0), _exponential, _exponential_duals, False),
    "powcone3d": ConstraintRule(_with_alpha, _power_3d, _power_3d_duals, False),
    "powconend": ConstraintRule(
        _with_alpha,
        lambda to, c, W, z, alpha: _power(to, _rows(c, W), z.ravel(), _rows(c, alpha)),
        _power_nd_duals,
        False,
    ),
    # As in CVXPY, these two constraints have no dual values.
    "relentrconequad": ConstraintRule(
        _arguments(0, 0, 0),
        lambda to, c, x, y, z: _exponential(to, c, -z, x, y),
        lambda *_: [],
        False,
    ),
    "oprelentrconequad": ConstraintRule(
        _arguments(0, 0, 0), _operator_entropy, lambda *_: [], False
    ),
}
