"""A strictly feasible start for the control problems, found in NumPy.

The search runs in balanced coordinates, so the plant's own units do not matter.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ...tuning import H2, Hinf
from ...tuning._search.guesses import instability
from ...tuning._search.search import Search
from ...tuning._search.task import Family, Requirement, TuningProblem
from ...tuning._systems.closed_loop import ClosedLoop, loop_of, peak_of
from ...tuning._systems.modes import SLIGHT, Lyapunov, balancing, rate
from ...tuning._systems.plant import System

# The start's bound on the norm is `_HEADROOM` times the least that its storage function allows. For
# a tuned gain or the user's it is `_TIGHT` times that, since the answer must be no worse than that
# gain.
_HEADROOM, _TIGHT = 1.2, 1.0001
# Tuning ends at steps whose relative reduction is below this. The solve does the rest, and from a
# gain that has run far towards infinity its certificate would be ill-conditioned.
_ENOUGH = 1e-3
# The solver treats a start as infeasible unless its least scaled eigenvalue is about `_CLEAR`. A
# start with that margin is preferred, if its bound is at most `_MOST_LOSS` times higher.
_CLEAR, _MOST_LOSS = 3e-9, 100.0
# With more free entries than this, K is only made to stabilise.
_MOST_TUNED = 200


class Start(NamedTuple):
    K: np.ndarray
    root: np.ndarray  # T, for each plant's storage function |T x|^2, over `level`
    level: np.ndarray  # a bound on the worst H-infinity norm, or on the worst squared H2 norm


def _h2_certificate(loop: ClosedLoop, discrete: bool, weight: float) -> tuple[np.ndarray, float]:
    A, B, C, D = loop
    equation = Lyapunov(A, discrete)
    seen, everything = (equation.solve(Q, adjoint=True) for Q in (C.T @ C, np.eye(len(A))))
    own, other = (np.trace(B.T @ W @ B) for W in (seen, everything))
    P = seen + everything * weight * (own / other if own > 0 else 1)
    return P, np.trace(B.T @ P @ B) + discrete * np.sum(D**2) or 1.0


def _hinf_certificate(
    design: System, K: np.ndarray, headroom: float, weight: float, clear: bool
) -> tuple[np.ndarray, float]:
    # The state is appended to the output, with `weight` times the output's energy, to make the
    # inequality strict.
    A, B, C, D = loop_of(design, K).continuous
    identity = np.eye(len(A))
    norm = lambda C, D: peak_of(ClosedLoop(A, B, C, D), (headroom - 1) / 10)[0]
    own, other = norm(C, D), norm(identity, 0 * B)
    C = np.vstack([C, identity * (weight**0.5 * own / other if own * other else 1)])
    D = np.vstack([D, 0 * B])
    level = headroom * norm(C, D) or 1.0
    C, D = C / level, D / level
    R = D.T @ D - np.eye(B.shape[1])
    P = scipy.linalg.solve_continuous_are(A, B, C.T @ C, R, s=C.T @ D)
    # The bounded-real inequality, without the appended state, must hold in spite of rounding. If
    # `clear` is set, it must hold with a margin of `_CLEAR` times its terms, in the coordinates in
    # which P = I.
    T = np.linalg.cholesky(P).T
    change = scipy.linalg.block_diag(np.linalg.inv(T), np.eye(len(R)))
    output = np.hstack([C, D])[: -len(A)] @ change
    half = np.pad(T @ np.hstack([A, B]) @ change, ((0, len(R)), (0, 0)))
    terms = abs(T @ design.plant.B) @ abs(K) @ abs(design.plant.C @ np.linalg.inv(T))
    sizes = np.linalg.norm(half + half.T, axis=1) + np.pad(
        np.linalg.norm(terms, axis=1), (0, len(R))
    )
    margin = clear * _CLEAR * sizes
    bound = np.diag((np.arange(len(half)) >= len(A)) - margin)
    np.linalg.cholesky(bound - half - half.T - output.T @ output)
    return P, level


def _certified(
    designs: Sequence[System], K: np.ndarray, h2: bool, tight: bool, clear: bool
) -> Start | None:
    """A point that satisfies the inequalities strictly, if K stabilises every plant."""
    # A small margin of stability is required, since rounding alone can put a pole on the stable
    # side.
    if not instability(designs, K) < -(SLIGHT**2) * rate(designs[0]):
        return None
    headroom, weight = (_TIGHT, _TIGHT - 1) if tight else (_HEADROOM, 1)
    found = [
        _h2_certificate(loop_of(design, K), design.discrete, weight)
        if h2
        else _hinf_certificate(design, K, headroom, weight, clear)
        for design in designs
    ]
    level = np.asarray(max(level for _, level in found))
    P = np.stack([P for P, _ in found]) / (level if h2 else 1)
    return Start(K, np.linalg.cholesky(P).mT, level)


def _modal(loop: ClosedLoop) -> np.ndarray:
    """Coordinates of the loop's modes, which keep slow ones apart. Each has a peak of 1."""
    A, B, C, _ = loop.continuous
    A, _, _, scale, _ = scipy.linalg.lapack.dgebal(A, scale=1)
    poles, vectors = np.linalg.eig(A)
    vectors = scale[:, None] * vectors
    left = np.linalg.inv(vectors)
    drive, see = np.linalg.norm(left @ B, axis=1), np.linalg.norm(C @ vectors, axis=0)
    # A mode that w hardly excites is scaled as if its peak were a small fraction of the greatest.
    peaks = drive * see / -poles.real
    sizes = np.where(
        peaks > SLIGHT * peaks.max(), -poles.real / drive, see / (SLIGHT * peaks.max())
    )
    left = left * np.where(sizes > 0, sizes, 1)[:, None]
    return np.where(poles.imag[:, None] < 0, left.imag, left.real)


def _certificates(
    designs: Sequence[System],
    balanced: np.ndarray,
    tries: list[tuple[np.ndarray, bool]],
    h2: bool,
    clear: bool,
) -> Iterator[Start]:
    """Try a Lyapunov certificate for each gain, in balanced and then in modal coordinates."""
    for (K, tight), modal in itertools.product(tries, (False, True)):
        # A factorisation can fail on a barely stable loop.
        with contextlib.suppress(ValueError):
            T = np.stack([_modal(loop_of(d, K)) for d in designs]) if modal else balanced
            moved = [d.transformed(t, np.linalg.inv(t)) for d, t in zip(designs, T, strict=True)]
            if start := _certified(moved, K, h2, tight, clear):
                yield start._replace(root=start.root @ T)


def _decoupled(K: np.ndarray, mask: np.ndarray, order: int) -> np.ndarray:
    """The same controller in modal form, if the mask allows it and its modes are distinct.

    Otherwise a slow pole is a difference of large entries, and its certificate is lost in rounding.
    """
    if order < 2 or not (mask[:order].all() and mask[:, :order].all()):
        return K
    basis = scipy.linalg.cdf2rdf(*np.linalg.eig(K[:order, :order]))[1]
    if not np.linalg.cond(basis) < 1 / SLIGHT:
        return K
    left, right = (scipy.linalg.block_diag(basis, np.eye(size - order)) for size in K.shape)
    return np.linalg.solve(left, K @ right)


def _balanced_controller(K: np.ndarray, order: int) -> np.ndarray:
    """The same controller, with its states scaled by powers of 2 so that B and C are alike."""
    if not order:
        return K
    pooled = np.add.reduceat(np.add.reduceat(abs(K), range(order + 1), 0), range(order + 1), 1)
    np.fill_diagonal(pooled, 0)
    scale = scipy.linalg.lapack.dgebal(pooled, scale=1)[3]
    rows, columns = (np.append(scale[:-1] / scale[-1], np.ones(size - order)) for size in K.shape)
    return K * columns / rows[:, None]


def task_of(plants: Sequence[System], mask: np.ndarray, h2: bool) -> TuningProblem:
    """The tuning problem whose parameters are the entries of K that the mask leaves free."""
    count = int(mask.sum())
    first = np.zeros((count, *mask.shape))
    first[np.arange(count), *np.nonzero(mask)] = 1

    def gain(theta: np.ndarray) -> np.ndarray:
        K = np.zeros(mask.shape)
        K[mask] = theta
        return K

    family = Family(gain, lambda _: first, None, np.full(count, -np.inf), np.full(count, np.inf))
    order = len(mask) - plants[0].plant.gain_shape[0]
    objective = Requirement.on_all_signals(H2() if h2 else Hinf(), len(plants))
    return TuningProblem(list(plants), order, family, (objective,), dt=1.0 * plants[0].discrete)


@np.errstate(all="ignore")
def find_start(
    plants: Sequence[System],
    mask: np.ndarray,
    h2: bool,
    bounded: bool,
    rng: np.random.Generator | None = None,
    own: np.ndarray | None = None,
) -> tuple[Start, bool]:
    """A start, at random if there is an `rng`; and whether its gain stabilises every plant.

    If the gain is `bounded`, it is not tuned, since that tends to make it large.
    """
    task = task_of(plants, mask, h2)
    search = Search(task, np.zeros(mask.sum()) if own is None else own[mask], own is not None)
    points = search.first_points() if rng is None else search.random_points(rng, 1)
    untuned = points if own is not None else sorted(points, key=lambda point: point.rank)
    gains = [point.K for point in untuned]
    tuned: Any = None
    if points and not bounded and 0 < mask.sum() <= _MOST_TUNED:
        tuned = _decoupled(search.best_after_descent(points, _ENOUGH).K, mask, task.order)
        gains.insert(0, tuned := _balanced_controller(tuned, task.order))
    balanced = np.stack([balancing(design) for design in search.designs])
    # The user's gain gets the tight bound, so that the answer is no worse. A tuned gain is tried
    # with the tight bound first.
    tries = [(K, own is not None) for K in gains]
    tries = [(tuned, True)] * (tuned is not None and own is None and rng is None) + tries
    first = lambda clear: next(_certificates(search.designs, balanced, tries, h2, clear), None)
    start = first(False)
    if start is None:
        return Start(search.start.K, balanced, np.asarray(1.0)), False
    clear = None if h2 or own is not None else first(True)
    return clear if clear and clear.level <= _MOST_LOSS * start.level else start, True
