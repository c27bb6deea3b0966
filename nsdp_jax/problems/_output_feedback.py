"""Static output feedback u = K y that minimises the H-infinity or the H2 norm.

Both problems are stated for the state T x in which the start's storage function is the
identity, with the norm measured against the start's. `sol.x["P"]` is in those terms.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import Problem, Symmetric
from ._closed_loop import ClosedLoop
from ._instance import Instance, known
from ._plant import Plant, from_matrices, from_state_space
from ._stabilise import find_start, gain_space

Tree = dict[str, Any]

# The loop must dissipate this share of what the start does. That makes the inequality strict,
# so that it proves stability even where P is singular.
_MARGIN = 1e-6
# A feedthrough this small against its own terms is one that the solver has cancelled.
_CANCELLED = 1e-6


def _gain(x: Tree, args: Tree) -> Array:
    return x["K"] if args["pattern"] is None else jnp.where(args["pattern"], x["K"], 0)


def _loop(x: Tree, args: Tree) -> tuple[Array, ...]:
    return args["plant"].transformed(args["T"], args["T_inverse"]).close(_gain(x, args))


def _bounded_real(x: Tree, args: Tree) -> Tree:
    """-[[A'P + PA, PB, C'], [B'P, -gamma I, D'], [C, D, -gamma I]], from three products with x."""
    A, B1, B, C1, C, D11, D12, D21 = args["plant"].transformed(args["T"], args["T_inverse"])
    P, level, (outputs, inputs) = x["P"], args["level"], D11.shape
    widen = lambda *blocks: jnp.pad(jnp.hstack(blocks), ((0, 0), (0, outputs)))
    measured = _gain(x, args) @ -widen(C, D21)
    top = P @ (B @ measured - widen(A, B1))
    bottom = (D12 / level) @ measured - widen(C1, D11) / level
    half = jnp.vstack([top, jnp.zeros((inputs, top.shape[1])), bottom])
    bound = jax.scipy.linalg.block_diag(-args["margin"], jnp.eye(inputs + outputs)) / level
    fixed = jnp.pad(args["fixed_margin"], (0, inputs + outputs))
    return {"bounded_real": half + half.T + x["gamma"] * bound - fixed, "P": P}


def _energy(x: Tree, args: Tree) -> Array:
    B = _loop(x, args)[1]
    return args["level"] * jnp.sum(B * (x["P"] @ B))


def _lyapunov(x: Tree, args: Tree) -> Tree:
    (A, _, C, _), P = _loop(x, args), x["P"]
    return {"lyapunov": -(A.T @ P + P @ A + C.T @ C / args["level"] + args["margin"]), "P": P}


def _zeros(x: Tree, args: Tree) -> Tree:
    return {} if args["pattern"] is None else {"pattern": jnp.where(args["pattern"], 0, x["K"])}


def _zeros_and_feedthrough(x: Tree, args: Tree) -> Tree:
    return {**_zeros(x, args), "feedthrough": _loop(x, args)[3]}


_ADVICE = "No gain of this form was found that stabilises the plant, and there may be none."
_HINF = Problem(lambda x, _: x["gamma"], psd=_bounded_real, eq=_zeros, advice=_ADVICE)
# The feedthrough is constrained even where it is zero for every gain: the plant may be replaced.
_H2 = Problem(_energy, psd=_lyapunov, eq=_zeros_and_feedthrough, advice=_ADVICE)


def _in_numpy(plant: Plant) -> Plant:
    return Plant(*(np.asarray(matrix, float) for matrix in plant))


def _mask(plant: Plant, pattern: Any) -> np.ndarray:
    if pattern is None:
        return np.ones(plant.gain_shape, bool)
    mask = np.asarray(pattern)
    if mask.shape != plant.gain_shape or not np.isin(mask, (0, 1)).all():
        raise ValueError(f"pattern must be a boolean mask of K's shape, {plant.gain_shape}.")
    return mask.astype(bool)


def _prepare(plant: Plant, mask: np.ndarray, h2: bool) -> tuple[np.ndarray, ...]:
    """K, T, its inverse, the level and two margins, for a start with P = I.

    The H-infinity margin shrinks with gamma. From a stabilising start every iterate is strictly
    feasible, so that is enough. From any other, gamma and P could go to 0 together, so a second
    margin stays fixed.
    """
    plant = _in_numpy(plant)
    start = find_start(plant, mask, h2)
    T = np.linalg.cholesky(start.P).T
    inverse = np.linalg.inv(T)
    A = plant.transformed(T, inverse).close(start.K)[0]
    values, vectors = np.linalg.eigh(A + A.T)
    margin = _MARGIN * (vectors * np.abs(values)) @ vectors.T
    return start.K, T, inverse, start.level, margin, margin * (values[-1] >= 0)


def _build(matrices: tuple[Any, ...], pattern: Any, nmeas: Any, ncon: Any, h2: bool) -> Instance:
    if hasattr(matrices[0], "isctime"):
        system, first, second, *rest = matrices
        if any(matrix is not None for matrix in rest):
            raise TypeError("After a StateSpace, give only `nmeas` and `ncon`.")
        plant = from_state_space(
            system, first if nmeas is None else nmeas, second if ncon is None else ncon
        )
    elif nmeas is not None or ncon is not None:
        raise TypeError("`nmeas` and `ncon` go with a python-control StateSpace.")
    else:
        plant = from_matrices(*matrices)
    mask, dtype, square = _mask(plant, pattern), plant.A.dtype, plant.A.shape
    values = Plant(*map(known, plant))
    prepare = lambda plant: tuple(np.asarray(a, dtype) for a in _prepare(plant, mask, h2))

    if any(matrix is None for matrix in values):
        shapes = tuple(
            jax.ShapeDtypeStruct(s, dtype) for s in (mask.shape, square, square, (), square, square)
        )
        frozen = jax.lax.stop_gradient(plant)
        found = jax.pure_callback(prepare, shapes, frozen, vmap_method="sequential")
    else:
        if h2 and _feedthrough(values, gain_space(values, mask, True)[0]).any():
            raise ValueError("The H2 norm is infinite: no gain makes D11 + D12 K D21 zero.")
        found = prepare(values)

    K, T, inverse, level, margin, fixed = map(jnp.asarray, found)
    args = {"plant": plant, "T": T, "T_inverse": inverse, "level": level, "margin": margin}
    args["fixed_margin"] = fixed
    args["pattern"] = None if pattern is None else jnp.asarray(mask)
    x0 = {"K": K, "P": Symmetric(jnp.eye(len(T)))}
    return Instance(_H2 if h2 else _HINF, x0 if h2 else {**x0, "gamma": level}, args)


def hinf_output_feedback(
    A: Any,
    B1: Any = None,
    B: Any = None,
    C1: Any = None,
    C: Any = None,
    D11: Any = None,
    D12: Any = None,
    D21: Any = None,
    *,
    pattern: Any = None,
    nmeas: int | None = None,
    ncon: int | None = None,
) -> Instance:
    """Find u = K y that stabilises a plant and minimises the H-infinity norm from w to z.

        dx/dt = A x + B1 w + B u,   z = C1 x + D11 w + D12 u,   y = C x + D21 w

    The answer is `sol.x["K"]`, and the objective bounds the norm. `pattern` is a boolean mask of
    the gains that may be nonzero. A continuous-time python-control system may stand in for the
    matrices: `hinf_output_feedback(system, nmeas, ncon)`.

    The best gain is often infinite. The solve then ends `acceptable`, at a stabilising gain whose
    norm `closed_loop` recomputes.
    """
    return _build((A, B1, B, C1, C, D11, D12, D21), pattern, nmeas, ncon, h2=False)


def h2_output_feedback(
    A: Any,
    B1: Any = None,
    B: Any = None,
    C1: Any = None,
    C: Any = None,
    D11: Any = None,
    D12: Any = None,
    D21: Any = None,
    *,
    pattern: Any = None,
    nmeas: int | None = None,
    ncon: int | None = None,
) -> Instance:
    """As `hinf_output_feedback`, for the H2 norm. The objective bounds its square.

    The norm is finite only if D11 + D12 K D21 = 0, so that is a constraint.
    """
    return _build((A, B1, B, C1, C, D11, D12, D21), pattern, nmeas, ncon, h2=True)


def _plant_of(instance: Instance) -> Plant:
    args = getattr(instance, "args", None)
    if not (isinstance(args, dict) and "plant" in args):
        raise TypeError("Expected an instance from `hinf_output_feedback` or `h2_output_feedback`.")
    return _in_numpy(args["plant"])


def _feedthrough(plant: Plant, K: np.ndarray) -> np.ndarray:
    D = plant.close(K)[3]
    # A gain that should be 0 is judged against the size that the plant gives a gain.
    gain = np.abs(K) + gain_space(plant, np.ones(K.shape, bool), False)[1].sum(0)
    terms = np.linalg.norm(np.abs(plant.D11) + np.abs(plant.D12) @ gain @ np.abs(plant.D21))
    return D * (np.linalg.norm(D) > _CANCELLED * terms)


def closed_loop(instance: Instance, K: Any) -> ClosedLoop:
    """The instance's plant under u = K y, with its `poles`, `hinf_norm` and `h2_norm`."""
    plant, K = _plant_of(instance), np.asarray(K, float)
    if K.shape != plant.gain_shape:
        raise ValueError(f"K must have shape {plant.gain_shape}, but has shape {K.shape}.")
    loop = ClosedLoop(*plant.close(K))
    return loop if "gamma" in instance.x0 else loop._replace(D=_feedthrough(plant, K))


def draw_starts(instance: Instance, count: int, *, seed: int = 0) -> Tree:
    """`count` starts for `multistart`: the instance's own, then ones from random gains."""
    plant, args, h2 = _plant_of(instance), instance.args, "gamma" not in instance.x0
    if count < 1:
        raise ValueError(f"`count` must be at least 1, but is {count}.")
    mask, inverse = _mask(plant, args["pattern"]), np.asarray(args["T_inverse"], float)
    rng, starts = np.random.default_rng(seed), [instance.x0]
    for _ in range(count - 1):
        K, P, level = find_start(plant, mask, h2, rng)
        x0 = {"K": K, "P": Symmetric(inverse.T @ P @ inverse * level / float(args["level"]))}
        starts.append(x0 if h2 else {**x0, "gamma": level})
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *starts)
