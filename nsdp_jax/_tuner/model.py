"""The model problem of a step, by a primal-dual interior method with Mehrotra's corrector.

    minimise t + price s   subject to   goals(d) <= (1 + t) I,   limits(d) <= (1 + s) I,   s >= 0,
                                        hard(d) <= 0,   |d| <= radius.

It is small, quadratic and nearly linear, so there is no line search. The caller judges the step,
and a smaller radius makes the problem more nearly linear.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._numerics.backend import stepping
from .._numerics.probes import generic
from .slots import Slots

_MOST_STEPS = 40
# The duality gap at which it ends: this share of the gain, or else the second figure.
_SHARE, _LEAST_GAP = 0.03, 5e-10
# A step goes this share of the way to a cone's boundary.
_FRACTION = 0.97
# The cost has a term in |d|^2 / 2, with at most this factor, and this value at the radius.
# It is also the most negative curvature that counts as none.
_PROXIMAL, _MOST_PROXIMAL = 1e-4, 5e-8


class Model(NamedTuple):
    goals: list[Slots]
    limits: list[Slots]
    hard: list[Slots]


class Step(NamedTuple):
    direction: np.ndarray
    gain: float  # the fall in t + price s
    solved: bool  # it is a local minimum of the model
    error: float  # its duality gap, and what its residuals could be worth
    multipliers: Any  # a `Model` with an array Z in place of each of the slots


def _at(slots: Slots, d: np.ndarray) -> np.ndarray:
    return (
        slots.value + (slots.first if slots.second is None else slots.first + slots.second @ d) @ d
    )


def _top(parts: list[Slots], d: np.ndarray) -> float:
    return max((np.linalg.eigvalsh(_at(part, d)).max() for part in parts), default=1.0)


class _Cone:
    """Slots of one order, as M(x) + S = 0 with S and Z positive definite, for x = (d, t, s)."""

    def __init__(self, parts: list[Slots], x: np.ndarray, scale: float, mu: float) -> None:
        self.value, self.first = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
        self.second = None if parts[0].second is None else np.concatenate([p.second for p in parts])
        self.linearise(x)
        values, vectors = np.linalg.eigh(-self.matrices)
        values = np.maximum(values, scale)[:, None]
        self.S, self.Z = (vectors * v @ vectors.conj().mT for v in (values, mu / values))

    def linearise(self, x: np.ndarray) -> None:
        self.A, self.matrices = self.first, self.value + self.first @ x
        if self.second is not None:
            bend = (self.second.reshape(-1, len(x) - 2) @ x[:-2]).reshape(*self.value.shape, -1)
            self.A, self.matrices = self.first.copy(), self.matrices + bend @ x[:-2]
            self.A[..., :-2] += 2 * bend

    def newton_matrix(self) -> np.ndarray:
        """Its part of the HKM direction's Schur complement, and of the Lagrangian's Hessian."""
        (m, r, _, size), both = self.A.shape, np.array([self.S, self.Z])
        self.roots = both.real**-0.5 if r == 1 else np.linalg.inv(np.linalg.cholesky(both))
        self.inverse, self.residual = (
            self.roots[0].conj().mT @ self.roots[0],
            self.matrices + self.S,
        )
        pairs = self.inverse[:, :, None, :, None] * self.Z.mT[:, None, :, None, :]
        weighted = pairs.reshape(m, r * r, -1) @ self.A.reshape(m, r * r, size)
        self.rows = self.A.reshape(-1, size).conj().T
        matrix = (self.rows @ weighted.reshape(-1, size)).real
        if self.second is not None:
            bend = self.Z.conj().ravel() @ self.second.reshape(m * r * r, -1)
            matrix[:-2, :-2] += 2 * bend.real.reshape(size - 2, -1)
        return matrix

    def expect(self, d: np.ndarray) -> None:
        """Count the second-order term of this step as part of the residual."""
        if self.second is not None:
            half = (self.second.reshape(-1, len(d)) @ d).reshape(*self.S.shape, -1)
            self.residual = self.residual + half @ d

    def pull(self, target: Any) -> np.ndarray:
        """For a step that aims at S Z = target."""
        self.aim = self.inverse @ (target + self.residual @ self.Z)
        return (self.rows @ self.aim.ravel()).real

    def follow(self, dx: np.ndarray) -> np.ndarray:
        """Find dS and dZ. Gives the inverses of the steps at which S and Z turn singular."""
        moved = self.A @ dx
        half = self.aim + self.inverse @ moved @ self.Z
        self.dS, self.dZ = -self.residual - moved, (half + half.conj().mT) / 2 - self.Z
        scaled = self.roots @ np.array([self.dS, self.dZ]) @ self.roots.conj().mT
        least = scaled.real[..., 0] if scaled.shape[-1] == 1 else np.linalg.eigvalsh(scaled)
        return -least.min((1, 2))


def _lifted(slots: Slots, radius: float, columns: list[float]) -> Slots:
    """As a function of (d / radius, t, s) that is to be at most 0."""
    m, r, _, _ = slots.first.shape
    own = np.broadcast_to(-np.eye(r)[..., None] * columns, (m, r, r, 2))
    first = np.concatenate([radius * slots.first, own], -1)
    second = None if slots.second is None else radius**2 * slots.second
    return Slots(slots.value - sum(columns) * np.eye(r), first, second)


def _factorised(matrix: np.ndarray, least: float) -> tuple[np.ndarray, bool]:
    """A Cholesky factor, and whether it needed no shift beyond rounding."""
    shift, matrix = 0.0, matrix + np.diag(1e-14 * np.abs(matrix.diagonal()))
    on_steps = np.diag(np.arange(len(matrix)) < len(matrix) - 2)
    while (found := lapack.dpotrf(matrix + shift * on_steps))[1]:
        shift = max(8 * shift, least)
        if not shift < 1e100:
            raise np.linalg.LinAlgError
    return (lapack.dpotrf(matrix + 2 * shift * on_steps) if shift else found)[0], not shift


def _residual(cones: list[_Cone], slope: np.ndarray) -> float:
    """What the primal and the dual residual could be worth within the region."""
    pulls = (c.Z.conj().ravel() @ c.A.reshape(-1, len(slope)) for c in cones)
    primal = sum(abs(np.vdot(c.matrices + c.S, c.Z)) for c in cones)
    return primal + np.abs(slope + sum(pulls).real)[:-2].sum()


def _advance(cones: list[_Cone], x: np.ndarray, cost: Any, bend: Any, least: float) -> Any:
    """One step towards a duality gap of no less than `least`: x, and whether it was Newton's."""
    order, gap = sum(c.S[..., 0].size for c in cones), sum(np.vdot(c.S, c.Z).real for c in cones)
    matrix = sum(cone.newton_matrix() for cone in cones) + np.diag(bend)
    factor, convex = _factorised(matrix, gap / order)

    def direction(targets: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        pull = sum(cone.pull(target) for cone, target in zip(cones, targets, strict=True))
        dx = lapack.dpotrs(factor, -cost - bend * x - pull)[0]
        return dx, np.max([cone.follow(dx) for cone in cones], 0)

    dx, limits = direction([0] * len(cones))
    primal, dual = 1 / np.maximum(limits, 1)
    left = sum(np.vdot(c.S + primal * c.dS, c.Z + dual * c.dZ).real for c in cones) / gap
    sigma = np.clip(left**2, 0.02 if convex else 0.3, 1)
    # The gap must not fall far below the residuals, or the steps crawl along a curved boundary.
    mu = max(sigma * gap, min(gap, 0.3 * _residual(cones, cost + bend * x)), least) / order
    targets = [mu * np.eye(len(c.S[0])) - min(primal, dual) * c.dS @ c.dZ for c in cones]
    dx, limits = direction(targets)
    for cone in cones:  # a second-order correction
        cone.expect(dx[:-2] / max(limits[0] / _FRACTION, 1) ** 0.5)
    dx, limits = direction(targets)
    primal, dual = 1 / np.maximum(limits / _FRACTION, 1)
    x = x + primal * dx
    for cone in cones:
        cone.S, cone.Z = cone.S + primal * cone.dS, cone.Z + dual * cone.dZ
        cone.linearise(x)
    return x, convex


@functools.cache
def _off_centre(n: int) -> np.ndarray:
    """The first d / radius, which no saddle's symmetry can hold."""
    with stepping():
        return 0.05 / n**0.5 * np.asarray(generic((n,), float))


def solve_model(model: Model, radius: float, price: float) -> Step:
    n = model.goals[0].first.shape[-1]
    merit = lambda d: _top(model.goals, d) + price * max(_top(model.limits, d) - 1, 0)
    columns = [1.0, 0.0], [0.0, 1.0], [0.0, 0.0]
    parts = [_lifted(s, radius, c) for kind, c in zip(model, columns, strict=True) for s in kind]
    x, before = np.append(_off_centre(n), [0, 0]), merit(np.zeros(n))
    # The unit of t is about the most that a step could gain.
    unit = min(1, max(np.abs(part.first[..., :n]).sum(-1).max() for part in parts[:1]) + 1e-6)
    x[-2:] = [_top(kind, radius * x[:n]) - 1 + unit for kind in model[:2]]
    x[-1] = max(x[-1], unit / price)
    # A box about the ball holds the first steps, which see no slope in the ball's own constraint.
    sides = np.vstack([np.eye(n, n + 2), -np.eye(n, n + 2), -np.eye(1, n + 2, n + 1)])
    parts.append(Slots(-np.append(np.ones(2 * n), 0)[:, None, None], sides[:, None, None], None))

    ball = np.eye(n)[None, None, None]
    parts.append(Slots(-np.ones((1, 1, 1)), np.zeros((1, 1, 1, n + 2)), ball))
    kind_of = lambda i: (parts[i].value.shape[-1], parts[i].second is None)
    groups = [
        list(g) for _, g in itertools.groupby(sorted(range(len(parts)), key=kind_of), kind_of)
    ]
    mu = unit / sum(part.value[..., 0].size for part in model.goals)
    cones = [_Cone([parts[i] for i in group], x, unit / 10, mu) for group in groups]
    cost = np.append(np.zeros(n), [1, price])
    bend = np.append(np.full(n, min(_PROXIMAL * radius**2, 2 * _MOST_PROXIMAL)), [0, 0])
    wanted, error, solved = 0.0, np.inf, False
    for _ in range(_MOST_STEPS):
        try:
            x, convex = _advance(cones, x, cost, bend, wanted / 5)
        except np.linalg.LinAlgError:
            break
        wanted = max(_SHARE * abs(before - 1 - cost @ x), _LEAST_GAP)
        error = sum(np.vdot(c.S, c.Z).real for c in cones) + _residual(cones, cost + bend * x)
        # Only a point that claims to gain nothing needs its curvature checked.
        if solved := bool(error < wanted and (convex or wanted > 100 * _LEAST_GAP)):
            break

    found: dict[int, np.ndarray] = {}
    for group, cone in zip(groups, cones, strict=True):
        ends = np.cumsum([len(parts[i].value) for i in group])
        found |= dict(zip(group, np.split(cone.Z, ends[:-1]), strict=True))
    each = (found[i] for i in range(len(parts)))
    multipliers: Any = ([next(each) for _ in kind] for kind in model)
    d = radius * np.nan_to_num(x[:n])
    return Step(d, before - merit(d), solved, error, Model(*multipliers))
