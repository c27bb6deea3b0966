"""The model problem of a step, by the conic method's steps without the embedding.

    minimise t + penalty s   subject to   goals(d) <= (1 + t) I,   limits(d) <= (1 + s) I,   s >= 0,
                                        hard(d) <= 0,   |d| <= radius.

It is small, quadratic and nearly linear, so there is no line search. The caller judges the step,
and a smaller radius makes the problem more nearly linear.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._cones.complementarity import Product
from ..._methods.conic.step import NewtonEquations
from ..._numerics.arrays import hermitian_part
from ..._numerics.backend import stepping
from ..._numerics.probes import generic
from .._measures.blocks import QuadraticBlocks

_MOST_STEPS = 40
# The iteration ends at a duality gap of this fraction of the predicted reduction, or at
# `_LEAST_GAP`.
_SHARE, _LEAST_GAP = 0.03, 5e-10
# A step goes this fraction of the way to a cone's boundary.
_FRACTION = 0.97
# The model's cost has a proximal term in |d|^2 / 2. Its factor is at most `_PROXIMAL`, and its
# value at the radius at most `_MOST_PROXIMAL`. Negative curvature that it outweighs counts as none.
_PROXIMAL, _MOST_PROXIMAL = 1e-4, 5e-8


class ModelProblem(NamedTuple):
    goals: list[QuadraticBlocks]
    limits: list[QuadraticBlocks]
    hard: list[QuadraticBlocks]


class ModelStep(NamedTuple):
    direction: np.ndarray
    reduction: float  # the predicted reduction of t + penalty s
    solved: bool  # whether the step is a local minimum of the model
    error: float  # its duality gap, and the change in cost that its residuals could cause
    multipliers: Any  # a `ModelProblem` with an array Z in place of each of the blocks


def _at(blocks: QuadraticBlocks, d: np.ndarray) -> np.ndarray:
    return (
        blocks.value
        + (blocks.first if blocks.second is None else blocks.first + blocks.second @ d) @ d
    )


def _top(parts: list[QuadraticBlocks], d: np.ndarray) -> float:
    return max((np.linalg.eigvalsh(_at(part, d)).max() for part in parts), default=1.0)


def _real(matrices: np.ndarray) -> np.ndarray:
    """The real and the imaginary part of each entry, side by side along the third axis."""
    parts = np.stack([matrices.real, matrices.imag], 3)
    return parts.reshape(*matrices.shape[:2], -1, *matrices.shape[3:])


class _BlockCone:
    """Blocks of one order, as c(x) = -M(x) PSD for x = (d, t, s). It is their `Complementarity`, in
    the HKM direction, on arrays that `_real` lays out."""

    def __init__(
        self, parts: list[QuadraticBlocks], x: np.ndarray, scale: float, mu: float
    ) -> None:
        value, first = (-np.concatenate([part[k] for part in parts]) for k in (0, 1))
        self.shape, self.second = (*value.shape[:2], 2 * value.shape[2]), None
        self.value, self.first = _real(value).ravel(), _real(first).reshape(-1, len(x))
        if parts[0].second is not None:
            self.second = -_real(np.concatenate([p.second for p in parts])).reshape(
                len(self.value), -1
            )
        self.linearise(x)
        values, vectors = np.linalg.eigh(self.c.reshape(self.shape).view(complex))
        values = np.maximum(values, scale)[:, None]
        self.S, self.Z = (vectors * v @ vectors.conj().mT for v in (values, mu / values))

    def curved(self, d: np.ndarray) -> np.ndarray:
        """Half the change that a step d makes in the blocks' Jacobian J."""
        assert self.second is not None
        return (self.second.reshape(-1, len(d)) @ d).reshape(len(self.value), -1)

    def linearise(self, x: np.ndarray) -> None:
        self.J, self.c = self.first, self.value + self.first @ x
        if self.second is not None:
            bend = self.curved(x[:-2])
            self.J, self.c = self.first.copy(), self.c + bend @ x[:-2]
            self.J[:, :-2] += 2 * bend

    def newton_matrix(self) -> np.ndarray:
        """These blocks' part of J' W J, and of the Lagrangian's Hessian."""
        both, n = np.array([self.S, self.Z]), self.J.shape[1]
        self.roots = (
            both.real**-0.5 if self.shape[1] == 1 else np.linalg.inv(np.linalg.cholesky(both))
        )
        self.inverse = self.roots[0].conj().mT @ self.roots[0] + 0j
        columns = np.ascontiguousarray(self.J.T).reshape(n, *self.shape).view(complex)
        matrix = _product(self.inverse, columns, self.Z).view(float).reshape(n, -1) @ self.J
        if self.second is not None:
            matrix[:-2, :-2] -= 2 * (self.Z.view(float).ravel() @ self.second).reshape(n - 2, -1)
        return matrix

    @property
    def inverse_slack(self) -> np.ndarray:
        return self.inverse.view(float)

    def respond(self, ds: np.ndarray) -> np.ndarray:
        return self.second_order_term(ds, self.Z.view(float))

    def second_order_term(self, ds: np.ndarray, dz: np.ndarray) -> Any:
        product = _product(self.inverse, ds.view(complex), dz.view(complex))
        return (product if self.shape[1] == 1 else hermitian_part(product)).view(float)

    def longest_steps(self, ds: np.ndarray, dz: np.ndarray, limits: np.ndarray) -> np.ndarray:
        scaled = _product(self.roots, np.array([ds, dz]).view(complex), self.roots.conj().mT)
        least = scaled.real[..., 0] if scaled.shape[-1] == 1 else np.linalg.eigvalsh(scaled)
        return 1 / np.maximum(-least.min((1, 2)), 1 / limits)


def _product(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> Any:
    return a * b * c if b.shape[-1] == 1 else a @ b @ c


def _lifted(blocks: QuadraticBlocks, radius: float, columns: list[float]) -> QuadraticBlocks:
    """The blocks as a function of (d / radius, t, s) that is to be at most 0."""
    m, r, _, _ = blocks.first.shape
    own = np.broadcast_to(-np.eye(r)[..., None] * columns, (m, r, r, 2))
    first = np.concatenate([radius * blocks.first, own], -1)
    second = None if blocks.second is None else radius**2 * blocks.second
    return QuadraticBlocks(blocks.value - sum(columns) * np.eye(r), first, second)


def _factorised(matrix: np.ndarray, least: float) -> tuple[np.ndarray, bool]:
    """A Cholesky factor, and whether it needed no shift beyond rounding."""
    shift, matrix = 0.0, matrix + np.diag(1e-14 * np.abs(matrix.diagonal()))
    on_steps = np.diag(np.arange(len(matrix)) < len(matrix) - 2)
    while (found := lapack.dpotrf(matrix + shift * on_steps))[1]:
        shift = max(8 * shift, least)
        if not shift < 1e100:
            raise np.linalg.LinAlgError
    return (lapack.dpotrf(matrix + 2 * shift * on_steps) if shift else found)[0], not shift


class _Residuals(NamedTuple):
    """The cones' arrays, joined as the conic step takes them."""

    J: Any
    s: Any
    z: Any
    dual: Any
    primal: Any

    @classmethod
    def of(cls, cones: list[_BlockCone], slope: np.ndarray) -> "_Residuals":
        parts = ((c.J, c.c, c.S.view(float).ravel(), c.Z.view(float).ravel()) for c in cones)
        J, c, s, z = map(np.concatenate, zip(*parts, strict=True))
        return cls(J, s, z, slope - z @ J, c - s)

    @property
    def cost_error(self) -> float:
        """A bound on the change in the cost that the primal and the dual residual could cause
        within the region."""
        return abs(self.primal @ self.z) + np.abs(self.dual[:-2]).sum()


def _advance(
    cones: list[_BlockCone], at: _Residuals, x: np.ndarray, bend: Any, least: float
) -> Any:
    """Take one step towards a duality gap of no less than `least`. Gives the new x, and whether the
    Newton matrix needed no shift."""
    order, gap = sum(c.S[..., 0].size for c in cones), at.s @ at.z
    factor, convex = _factorised(sum(c.newton_matrix() for c in cones) + np.diag(bend), gap / order)
    stacks: Any = cones
    product = Product(0, [c.shape for c in cones], stacks, order)
    solve = lambda r, e: (lapack.dpotrs(factor, r)[0], e)
    unused: Any = None  # only refinement takes products with the Hessian
    equations = NewtonEquations(
        at.J.dot, at.J.T.dot, unused, at.dual, at.primal, at.s, at.z, product, solve
    )
    # The gap must not fall far below the residuals, or the steps become very short along a curved
    # boundary.
    floor: Any = max((0.02 if convex else 0.3) * gap, min(gap, 0.3 * at.cost_error), least)
    target = equations.target(floor)[0]
    d = equations.direction(target)

    # A second-order correction: the step's own curvature counts as part of the residual.
    move = np.asarray(d.dx)[:-2] * (_FRACTION * equations.longest_steps(d, 1 / _FRACTION)[0]) ** 0.5
    bends = [0 * c.c if c.second is None else c.curved(move) @ move for c in cones]
    equations = dataclasses.replace(equations, primal=at.primal + np.concatenate(bends))
    d = equations.direction(target)
    primal, dual = _FRACTION * equations.longest_steps(d, 1 / _FRACTION)
    x = x + primal * d.dx
    for cone, s, z in zip(
        cones, product.split(at.s + primal * d.ds), product.split(at.z + dual * d.dm), strict=True
    ):
        cone.S, cone.Z = s.view(complex), z.view(complex)
        cone.linearise(x)
    return x, convex


def _enters(parts: list[QuadraticBlocks]) -> np.ndarray:
    """Whether some block depends on each entry of d. The other entries stay 0."""
    terms = (term for part in parts for term in part[1:3] if term is not None)
    return np.any([term.reshape(-1, term.shape[-1]).any(0) for term in terms], 0)


@functools.cache
def _off_centre(n: int) -> np.ndarray:
    """The first d / radius. It is not 0, so that the iteration can leave a symmetric saddle."""
    with stepping():
        return 0.05 / n**0.5 * np.asarray(generic((n,), float))


@stepping()
def solve_model(model: ModelProblem, radius: float, penalty: float) -> ModelStep:
    n = model.goals[0].first.shape[-1]
    merit = lambda d: _top(model.goals, d) + penalty * max(_top(model.limits, d) - 1, 0)
    columns = [1.0, 0.0], [0.0, 1.0], [0.0, 0.0]
    parts = [_lifted(s, radius, c) for kind, c in zip(model, columns, strict=True) for s in kind]
    x, before = np.append(_off_centre(n), [0, 0]), merit(np.zeros(n))
    # The unit of t is about the greatest reduction that a step could give.
    unit = min(1, max(np.abs(part.first[..., :n]).sum(-1).max() for part in parts[:1]) + 1e-6)
    x[-2:] = [_top(kind, radius * x[:n]) - 1 + unit for kind in model[:2]]
    x[-1] = max(x[-1], unit / penalty)
    # A box around the ball limits the first steps, since the ball's own constraint has no slope at
    # its centre.
    sides = np.vstack([np.eye(n, n + 2), -np.eye(n, n + 2), -np.eye(1, n + 2, n + 1)])
    parts.append(
        QuadraticBlocks(-np.append(np.ones(2 * n), 0)[:, None, None], sides[:, None, None], None)
    )

    ball = np.eye(n)[None, None, None]
    parts.append(QuadraticBlocks(-np.ones((1, 1, 1)), np.zeros((1, 1, 1, n + 2)), ball))
    kind_of = lambda i: (parts[i].value.shape[-1], parts[i].second is None)
    groups = [
        list(g) for _, g in itertools.groupby(sorted(range(len(parts)), key=kind_of), kind_of)
    ]
    mu = unit / sum(part.value[..., 0].size for part in model.goals)
    cones = [_BlockCone([parts[i] for i in group], x, unit / 10, mu) for group in groups]
    cost = np.append(np.zeros(n), [1, penalty])
    bend = np.append(np.full(n, min(_PROXIMAL * radius**2, 2 * _MOST_PROXIMAL)), [0, 0])
    wanted, error, solved, at = 0.0, np.inf, False, _Residuals.of(cones, cost + bend * x)
    for _ in range(_MOST_STEPS):
        try:
            x, convex = _advance(cones, at, x, bend, wanted / 5)
        except np.linalg.LinAlgError:
            break
        wanted = max(_SHARE * abs(before - 1 - cost @ x), _LEAST_GAP)
        at = _Residuals.of(cones, cost + bend * x)
        error = at.s @ at.z + at.cost_error
        # The curvature is checked only if the predicted reduction is negligible.
        if solved := bool(error < wanted and (convex or wanted > 100 * _LEAST_GAP)):
            break

    found: dict[int, np.ndarray] = {}
    for group, cone in zip(groups, cones, strict=True):
        ends = np.cumsum([len(parts[i].value) for i in group])
        found |= dict(zip(group, np.split(cone.Z, ends[:-1]), strict=True))
    each = (found[i] for i in range(len(parts)))
    multipliers: Any = ([next(each) for _ in kind] for kind in model)
    d = radius * np.nan_to_num(x[:n]) * _enters(model.goals + model.limits)
    return ModelStep(d, before - merit(d), solved, error, ModelProblem(*multipliers))
