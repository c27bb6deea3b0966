"""What an instance's gains mean: as a controller, as closed loops, and as further starts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...tuning._systems.closed_loop import loop_of
from ...tuning._systems.plant import System
from .._instance import Instance
from .builders import designs_of, feedthrough, point_of
from .inequalities import Tree
from .start import Start, find_start


class Controller(NamedTuple):
    """The controller ds/dt = A s + B y, u = C s + D y. In discrete time the first equation gives
    the next s."""

    A: Any
    B: Any
    C: Any
    D: Any


def _args_of(instance: Instance) -> Tree:
    args = getattr(instance, "args", None)
    if not (isinstance(args, dict) and "plant" in args):
        raise TypeError("Expected an instance from `hinf_output_feedback` or `h2_output_feedback`.")
    return args


def _order(instance: Instance, K: Any) -> int:
    args = _args_of(instance)
    order = args["T"].shape[-1] - args["plant"].A.shape[-1]
    if K.shape != (shape := tuple(size + order for size in args["plant"].gain_shape)):
        raise ValueError(f"K must have shape {shape}, but has shape {K.shape}.")
    return order


def controller(instance: Instance, K: Any) -> Controller:
    """K as (A, B, C, D), for `control.ss(*controller)`; in discrete time, add `dt` there.

    Its output is u itself, with no change of sign, as `StateSpace.lft` expects.
    """
    K = K if isinstance(K, jax.core.Tracer) else np.array(K, float)
    k = _order(instance, K)
    return Controller(K[:k, :k], K[:k, k:], K[k:, :k], K[k:, k:])


def closed_loop(instance: Instance, K: Any) -> Any:
    """The `ClosedLoop` under K, with its `poles` and norms; for several plants, a list of them."""
    K = np.asarray(K, float)
    order, args, loops = _order(instance, K), instance.args, []
    for design in designs_of(args["plant"], args["D22"], args["dt"] is not None):
        loop = loop_of(design := design.widened(order), K)
        proper = "gamma" not in instance.x0 and not design.discrete
        loops.append(loop._replace(D=feedthrough(design, K)) if proper else loop)
    return loops if args["plant"].A.ndim > 2 else loops[0]


def _has_certificate(designs: list[System], K: np.ndarray, args: Tree) -> bool:
    """Whether some P and gamma meet the H-infinity inequality with its margin M, for a stable loop.

    By the bounded real lemma they do if the peak gain from w to M^(1/2) x is below 1.
    """
    order = args["T"].shape[-1]
    stacks = (np.asarray(args[key], float).reshape(-1, order, order) for key in ("T", "margin"))
    for design, T, margin in zip(designs, *stacks, strict=True):
        loop = loop_of(design.widened(order - len(design.plant.A)), K)
        values, vectors = np.linalg.eigh(margin)
        output = np.sqrt(np.abs(values))[:, None] * vectors.T @ T
        if not loop._replace(C=output, D=0 * loop.B).hinf_norm < 1:
            return False
    return True


def _rescaled_like(start: Start, other: np.ndarray, order: int) -> Start:
    """The same controller, with the signs and the scales of its states nearest to those of another.

    P is stated in coordinates that suit the other, where an unlike realisation is ill-conditioned.
    """
    K, norm = start.K, np.linalg.norm
    (B, C), (other_B, other_C) = ((M[:order, order:], M[order:, :order].T) for M in (K, other))
    sign = np.where(np.sum(B * other_B, 1) + np.sum(C * other_C, 1) < 0, -1, 1)
    top, bottom = norm(B, axis=1) * norm(other_C, axis=1), norm(C, axis=1) * norm(other_B, axis=1)
    scale = sign * np.sqrt(np.divide(top, bottom, out=np.ones(order), where=top * bottom > 0))
    padded = lambda *widths: np.pad(scale, widths, constant_values=1)
    K = K * padded(0, K.shape[1] - order) / padded(0, len(K) - order)[:, None]
    return start._replace(K=K, root=start.root * padded(start.root.shape[-1] - order, 0))


def draw_starts(instance: Instance, count: int, *, seed: int = 0) -> Tree:
    """`count` starts for `multistart`: the instance's own, then ones from random gains.

    The instance's own start stands in for a gain that the inequality's margin rules out.
    """
    args = _args_of(instance)
    if count < 1:
        raise ValueError(f"`count` must be at least 1, but is {count}.")
    designs = designs_of(args["plant"], args["D22"], args["dt"] is not None)
    mask = np.ones(instance.x0["K"].shape, bool) if args["pattern"] is None else args["pattern"]
    inverse, h2 = np.asarray(args["T_inverse"], float), "gamma" not in instance.x0
    order = inverse.shape[-1] - len(designs[0].plant.A)
    rng, starts = np.random.default_rng(seed), [instance.x0]
    for _ in range(count - 1):
        start, stable = find_start(designs, np.asarray(mask), h2, args["max_gain"] is not None, rng)
        if order and args["max_gain"] is None:
            start = _rescaled_like(start, np.asarray(instance.x0["K"], float), order)
        K, root, level = start.K, start.root.reshape(inverse.shape) @ inverse, start.level
        P = root.mT @ root * level / float(args["level"])
        ruled_out = stable and not h2 and not _has_certificate(designs, K, args)
        starts.append(instance.x0 if ruled_out else point_of(K, P, level, h2))
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *starts)
