"""The output-feedback builders: read the plants, find a start, and make the `Instance`."""

import dataclasses
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ... import Symmetric
from ..._inputs import known, real_and_finite
from ..._numerics.callback import host_call
from ...tuning._search.guesses import natural_gains
from ...tuning._systems.given import as_given
from ...tuning._systems.modes import why_unstable
from ...tuning._systems.plant import Plant, System, from_matrices
from ...tuning._systems.reading import common_step, from_systems, is_system
from .._instance import Instance
from .._limits import check_size
from .audit import OutputFeedback
from .inequalities import H2, HINF, WORST_H2, Tree, dissipation, squared_sizes
from .start import Start, find_start, task_of

# The storage function must fall at this fraction of its rate at the start. That makes the
# inequality strict, so that it proves stability even where P is singular.
_MARGIN = 1e-6
# The start's certificate is computed without `_MARGIN`, so its bound is raised by this factor.
_ROOM = 1 + _MARGIN**0.5
# A feedthrough below this fraction of its terms' sizes counts as cancelled.
_CANCELLED = 1e-6
# The most free entries in K. The search for a start inverts dense matrices of this order.
_MOST_GAINS = 4_000
# With more entries in P than this, a solve takes minutes.
_MANY_UNKNOWNS = 1_500
_TUNE = "`nsdp_jax.tuning.tune` needs no Lyapunov matrix, and takes hundreds of states."

_squared_sizes = jax.jit(squared_sizes)


def designs_of(plant: Plant, D22: Any, discrete: bool) -> list[System]:
    """Each plant of an instance as a `System` in NumPy."""
    stacks = jax.tree.map(lambda m: np.asarray(m, float).reshape(-1, *m.shape[-2:]), (plant, D22))
    plants = [Plant(*matrices) for matrices in zip(*stacks[0], strict=True)]
    return [
        System(p, None if D22 is None else stacks[1][i], discrete) for i, p in enumerate(plants)
    ]


def _mask(shape: tuple[int, ...], pattern: Any) -> np.ndarray:
    mask = np.ones(shape, bool) if pattern is None else np.asarray(pattern)
    if mask.shape != shape or not np.isin(mask, (0, 1)).all():
        raise ValueError(f"pattern must be a boolean mask of K's shape, {shape}.")
    return mask.astype(bool)


def _coordinates(designs: list[System], start: Start, stable: bool) -> Tree:
    """The state coordinates in which the start has P = I, and two margins in those coordinates.

    The H-infinity margin shrinks with gamma. From a stabilising start every iterate is strictly
    feasible, so that is enough. From any other, gamma and P could go to 0 together, so a second
    margin stays fixed.

    From a stabilising start the margin is a form in the plant's states alone. Otherwise it would
    differ between realisations of one controller, and the minimum would not be attained.
    """
    T = start.root
    inverse, identity, margins = np.linalg.inv(T), np.eye(T.shape[-1]), []
    for design, *both in zip(designs, T, inverse, strict=True):
        states = len(design.plant.A)
        design = design.widened(len(identity) - states).transformed(*both)
        values, vectors = np.linalg.eigh(dissipation(design, design.close(start.K)[0], identity))
        root = vectors * np.abs(values) ** 0.5
        if stable and states < len(identity):
            # The margin becomes its Schur complement, which is its minimum over the controller's
            # states.
            hidden = np.linalg.qr(root.T @ both[0][:, states:])[0]
            root = root - root @ hidden @ hidden.T
        margins.append(_MARGIN * root @ root.T)
    margin = np.stack(margins)
    return {"T": T, "T_inverse": inverse, "margin": margin, "fixed_margin": margin * (not stable)}


def point_of(K: Any, P: Any, level: Any, h2: bool) -> Tree:
    if not h2:
        return {"K": K, "P": Symmetric(P), "gamma": _ROOM * level}
    bound = {} if P.ndim == 2 else {"bound": _ROOM**2 * level}
    return {"K": K, "P": Symmetric(_ROOM * P)} | bound


def feedthrough(design: System, K: np.ndarray) -> np.ndarray:
    plant, D = design.plant, design.close(K)[3]
    # Whether an entry of the gain is 0 is decided against the size that the plant's units give that
    # entry.
    gain = np.abs(design.effective(K)) + natural_gains(design)
    terms = np.linalg.norm(np.abs(plant.D11) + np.abs(plant.D12) @ gain @ np.abs(plant.D21))
    return D * (np.linalg.norm(D) > _CANCELLED * terms)


def _refuse_infinite_h2(designs: list[System], mask: np.ndarray) -> None:
    if designs[0].D22 is None:
        groups, order = [designs], len(mask) - designs[0].plant.gain_shape[0]
        mask = mask[order:, order:]
    else:  # with D22, each plant has its own effective gain, to which the pattern does not apply
        groups = [[design._replace(D22=None)] for design in designs]
        mask = np.ones(designs[0].plant.gain_shape, bool)
    for group in groups:
        task = task_of(group, mask, True)
        K = task.family.gain(task.admissible(np.zeros(mask.sum())))
        if any(feedthrough(design, K).any() for design in group):
            raise ValueError("The H2 norm is infinite: no gain makes D11 + D12 K D21 zero.")


def _read(matrices: tuple[Any, ...], nmeas: Any, ncon: Any, dt: Any) -> tuple[Plant, Any, Any, Any]:
    """The plant, D22 and `dt`; and what the user gave, if the plant is not exactly that."""
    dt, given = common_step([dt]), None
    if is_system(matrices[0]):
        systems, first, second, *rest = matrices
        if any(matrix is not None for matrix in rest):
            raise TypeError("After a system, give only `nmeas` and `ncon`.")
        counts = first if nmeas is None else nmeas, second if ncon is None else ncon
        matrices, dt, given = from_systems(systems, *counts, dt)
    elif nmeas is not None or ncon is not None:
        raise TypeError("`nmeas` and `ncon` go with a python-control system.")
    plant, D22 = from_matrices(*matrices)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(matrices[0]))
    if given is None and dt and plant.A.dtype != float and not traced:
        exact = np.broadcast_to(np.asarray(matrices[0], float), plant.A.shape)
        given = as_given(plant._replace(A=exact), D22, True)
    return plant, D22, dt, given


def _check_size(plant: Plant, order: int, pattern: Any) -> None:
    (rows, columns), count = plant.gain_shape, math.prod(plant.A.shape[:-2])
    gains, states = (rows + order) * (columns + order), plant.A.shape[-1] + order
    free = gains if pattern is None else np.count_nonzero(pattern)
    if free > _MOST_GAINS:
        raise ValueError(
            f"K has {free:,} free entries, and the search for a start can take {_MOST_GAINS:,}. "
            "Lower `order`, or give a `pattern`."
        )
    what, unknowns = f"A loop of {states:,} states", count * states * (states + 1) // 2
    entries = count * ((states + sum(plant.D11.shape[-2:])) ** 2 + states**2)
    advice = f"Lower `order`, or reduce the plant. {_TUNE}"
    check_size(what, entries=entries, dense=gains + unknowns, advice=advice)
    if unknowns > _MANY_UNKNOWNS:
        warnings.warn(f"{what} makes a solve of minutes or more. {_TUNE}", stacklevel=4)


def _own_start(start: Any, mask: np.ndarray) -> Any:
    if start is None:
        return None
    if isinstance(start, tuple) and hasattr(start, "D"):
        start = jnp.block([[start[0], start[1]], [start[2], start[3]]])
    K = real_and_finite("start", start)
    if K.shape != mask.shape:
        raise ValueError(f"`start` must be a K of shape {mask.shape}, but has shape {K.shape}.")
    if (values := known(K)) is not None and values[~mask].any():
        raise ValueError("`start` has entries that are not zero where `pattern` needs them to be.")
    return K


def _build(
    read: tuple[Plant, Any, Any, Any], pattern: Any, order: Any, max_gain: Any, own: Any, h2: bool
) -> Instance:
    plant, D22, dt, given = read
    if isinstance(order, bool) or not isinstance(order, int | np.integer) or order < 0:
        raise ValueError(f"`order` must be a whole number of controller states, not {order!r}.")
    if max_gain is not None:
        max_gain = real_and_finite("max_gain", max_gain)
        if max_gain.ndim or ((value := known(max_gain)) is not None and value <= 0):
            raise ValueError(f"`max_gain` must be a positive number, not {max_gain}.")
    _check_size(plant, int(order), pattern)
    mask = _mask(tuple(int(size + order) for size in plant.gain_shape), pattern)
    own = _own_start(own, mask)
    states, dtype = int(plant.A.shape[-1] + order), plant.A.dtype
    stack = (*plant.A.shape[:-2], states, states)
    problem = HINF if not h2 else H2 if len(stack) == 2 else WORST_H2
    shapes: Tree = dict.fromkeys(("T", "T_inverse", "margin", "fixed_margin"), stack)
    shapes |= {"start": mask.shape, "level": ()}

    def prepare(designs: list[System], own: Any) -> tuple[Tree, bool]:
        own = None if own is None else np.asarray(own, float)
        start, stable = find_start(designs, mask, h2, max_gain is not None, own=own)
        found = _coordinates(designs, start, stable) | {"start": start.K, "level": start.level}
        return {key: np.asarray(found[key], dtype).reshape(shapes[key]) for key in shapes}, stable

    values = jax.tree.map(known, (plant, D22, own))
    if len(jax.tree.leaves(values)) < len(jax.tree.leaves((plant, D22, own))):
        like = {key: jax.ShapeDtypeStruct(shape, dtype) for key, shape in shapes.items()}
        frozen = jax.lax.stop_gradient((plant, D22, own))
        on_host = lambda plant, D22, own: prepare(designs_of(plant, D22, bool(dt)), own)[0]
        args = host_call(on_host, like, *frozen)
    else:
        designs = designs_of(values[0], values[1], bool(dt))
        if h2 and not dt:
            _refuse_infinite_h2(designs, mask)
        args, stable = prepare(designs, values[2])
        if not stable and (reason := why_unstable(designs)):
            # For one static gain in continuous time, a hidden unstable mode gives a failed solve
            # and no error, as released programs expect.
            if order or dt or D22 is not None or len(stack) > 2:
                raise ValueError(reason)
            problem = dataclasses.replace(problem, advice=reason)

    args = jax.tree.map(jnp.asarray, args)
    x0 = point_of(args["start"], jnp.broadcast_to(jnp.eye(states), stack), args["level"], h2)
    args |= {"plant": plant, "D22": D22, "dt": jnp.asarray(float(dt)) if dt else None}
    args |= {"pattern": None if pattern is None else jnp.asarray(mask), "max_gain": max_gain}
    if not h2:
        args["first_gamma"] = x0["gamma"]
    args["squared_sizes"] = _squared_sizes(jax.lax.stop_gradient(args))
    built = None if given is None else jax.lax.stop_gradient((plant, D22))
    parts = problem.objective, problem.psd, problem.eq, problem.ineq
    given = jax.tree.map(jnp.asarray, given)
    return Instance(
        OutputFeedback(*parts, built=built, given=given, advice=problem.advice), x0, args
    )


def hinf_output_feedback(
    A: Any,
    B1: Any = None,
    B: Any = None,
    C1: Any = None,
    C: Any = None,
    D11: Any = None,
    D12: Any = None,
    D21: Any = None,
    D22: Any = None,
    *,
    pattern: Any = None,
    nmeas: int | None = None,
    ncon: int | None = None,
    order: int = 0,
    dt: Any = 0,
    max_gain: Any = None,
    start: Any = None,
) -> Instance:
    """Find a controller that stabilises a plant and minimises the H-infinity norm from w to z.

        dx/dt = A x + B1 w + B u,   z = C1 x + D11 w + D12 u,   y = C x + D21 w + D22 u

    The objective bounds the norm. `sol.x["K"]` is [[A_K, B_K], [C_K, D_K]] for a controller with
    `order` states, which `controller` splits; with none, u = K y. `pattern` is a boolean mask of
    the entries of K that may be nonzero, and `max_gain` bounds K's largest singular value. `dt`
    is as in python-control. `start` is a K of your own: if it stabilises the plant, the answer is
    no worse.

    A python-control system may stand in for the matrices, as in
    `hinf_output_feedback(system, nmeas, ncon)`. A list of systems, or matrices with a leading
    axis, asks for one controller and the worst of the norms.

    The best gain is often infinite. The solve then ends `acceptable`, at a stabilising gain whose
    norm `closed_loop` recomputes.
    """
    read = _read((A, B1, B, C1, C, D11, D12, D21, D22), nmeas, ncon, dt)
    return _build(read, pattern, order, max_gain, start, h2=False)


def h2_output_feedback(
    A: Any,
    B1: Any = None,
    B: Any = None,
    C1: Any = None,
    C: Any = None,
    D11: Any = None,
    D12: Any = None,
    D21: Any = None,
    D22: Any = None,
    *,
    pattern: Any = None,
    nmeas: int | None = None,
    ncon: int | None = None,
    order: int = 0,
    dt: Any = 0,
    max_gain: Any = None,
    start: Any = None,
) -> Instance:
    """As `hinf_output_feedback`, for the H2 norm. The objective bounds its square.

    In continuous time the norm is finite only without feedthrough, so that is a constraint.
    """
    read = _read((A, B1, B, C1, C, D11, D12, D21, D22), nmeas, ncon, dt)
    return _build(read, pattern, order, max_gain, start, h2=True)
