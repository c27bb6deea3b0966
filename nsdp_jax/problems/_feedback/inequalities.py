"""The bounded-real and the Lyapunov inequality, as problems in the controller K.

Both are stated for the state T x in which the start's storage function is the identity, with the
norm measured against the start's. `sol.x["P"]` is in those terms. Several plants share K and the
bound, and each has its own P.

If a plant is replaced, the inequality and the starting bound are rescaled by the change in the
sizes of w, z and the loop's speed, so that the margin stays the same fraction of it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ... import Problem
from ...tuning._systems.plant import System

Tree = dict[str, Any]


def _masked_gain(x: Tree, args: Tree) -> Array:
    return x["K"] if args["pattern"] is None else jnp.where(args["pattern"], x["K"], 0)


def _in_coordinates(own: Tree, discrete: bool) -> System:
    design = System(own["plant"], own["D22"], discrete)
    design = design.widened(len(own["T"]) - len(design.plant.A))
    return design.transformed(own["T"], own["T_inverse"])


def _each(function: Callable[[System, Tree], Any], args: Tree, **more: Any) -> Any:
    keys = "plant", "D22", "T", "T_inverse", "margin", "fixed_margin"
    of_one = lambda own: function(_in_coordinates(own, args["dt"] is not None), own)
    own = {key: args[key] for key in keys if key in args} | more
    return (jax.vmap(of_one) if args["T"].ndim == 3 else of_one)(own)


def squared_sizes(args: Tree) -> Array:
    """For each plant, the squared sizes of B, of C and of the state's rate of change, in the
    start's closed loop."""

    def of_one(design: System, _: Tree) -> Array:
        A, B, C, _ = design.close(args["start"])
        return jnp.stack([jnp.sum(M * M) for M in (B, C, design.motion(A))])

    return _each(of_one, args)


def change_of_scale(args: Tree) -> Array:
    """The factors by which those sizes have grown since the build, if the plant was replaced.

    The inequalities undo them, so that their margins and the start's P suit the plant in `args`.
    """
    now, then = squared_sizes(args), args["squared_sizes"]
    usable = (now > 0) & (then > 0)
    return jnp.sqrt(jnp.where(usable, now, 1) / jnp.where(usable, then, 1))


def _for_each_plant(function: Callable[[System, Tree, Tree], Array]) -> Callable[..., Array]:
    def of_all(x: Tree, args: Tree) -> Array:
        def of_one(design: System, own: Tree) -> Array:
            return function(design, x | {"K": _masked_gain(x, args), "P": own["P"]}, args | own)

        return _each(of_one, args, P=x["P"], scale=change_of_scale(args))

    return of_all


@_for_each_plant
def _bounded_real(design: System, x: Tree, args: Tree) -> Array:
    """-[[A'P + PA, PB, C'], [B'P, -gamma I, D'], [C, D, -gamma I]], from three products with x.

    In discrete time A stands for A - I, and the storage changes by [A B]' P [A B] more.
    """
    A, B1, B, C1, C, D11, D12, D21 = design.plant
    (drive, see, speed), (outputs, inputs) = args["scale"], D11.shape
    P, level = x["P"] / speed, args["level"] * drive * see / speed
    B1, D11, D21 = (M * speed / drive for M in (B1, D11, D21))
    C1, D11, D12 = (M * drive / speed for M in (C1, D11, D12))
    widen = lambda *blocks: jnp.pad(jnp.hstack(blocks), ((0, 0), (0, outputs)))
    measured = design.effective(x["K"]) @ -widen(C, D21)
    change = B @ measured - widen(design.motion(A), B1)
    bottom = (D12 / level) @ measured - widen(C1, D11) / level
    half = jnp.vstack([P @ change, jnp.zeros((inputs, change.shape[1])), bottom])
    if design.discrete:
        half -= change.T @ P @ change / 2
    bound = jax.scipy.linalg.block_diag(-args["margin"], jnp.eye(inputs + outputs)) / level
    return half + half.T + x["gamma"] * bound - jnp.pad(args["fixed_margin"], (0, inputs + outputs))


def dissipation(design: System, A: Any, P: Any) -> Any:
    """How fast x'Px falls, as a quadratic form."""
    A = design.motion(A)
    return -(A.T @ P + P @ A + (A.T @ P @ A if design.discrete else 0))


@_for_each_plant
def _lyapunov(design: System, x: Tree, args: Tree) -> Array:
    A, _, C, _ = design.close(x["K"])
    _, see, speed = args["scale"]
    return (
        dissipation(design, A, x["P"]) / speed - C.T @ C / (args["level"] * see**2) - args["margin"]
    )


@_for_each_plant
def _squared_h2_bound(design: System, x: Tree, args: Tree) -> Array:
    _, B, _, D = design.close(x["K"])
    _, see, speed = args["scale"]
    level = args["level"] * see**2 / speed
    return level * jnp.sum(B * (x["P"] @ B)) + (jnp.sum(D * D) if design.discrete else 0)


def _shared(x: Tree, args: Tree) -> Tree:
    if args["max_gain"] is None:
        return {"P": x["P"]}
    K = x["K"] / args["max_gain"]
    return {"P": x["P"], "gain": jnp.block([[jnp.eye(len(K)), K], [K.T, jnp.eye(len(K.T))]])}


def _zeros(x: Tree, args: Tree) -> Tree:
    return {} if args["pattern"] is None else {"pattern": jnp.where(args["pattern"], 0, x["K"])}


def _zeros_and_feedthrough(x: Tree, args: Tree) -> Tree:
    # The feedthrough is constrained even if every gain leaves it zero: the plant may be replaced.
    feedthrough = _for_each_plant(lambda design, x, _: design.close(x["K"])[3])
    return _zeros(x, args) | ({"feedthrough": feedthrough(x, args)} if args["dt"] is None else {})


_ADVICE = "No gain of this form was found that stabilises the plant, and there may be none."
HINF = Problem(
    objective=lambda x, _: x["gamma"],
    psd=lambda x, args: {"bounded_real": _bounded_real(x, args)} | _shared(x, args),
    eq=_zeros,
    advice=_ADVICE,
)
H2 = Problem(
    objective=_squared_h2_bound,
    psd=lambda x, args: {"lyapunov": _lyapunov(x, args)} | _shared(x, args),
    eq=_zeros_and_feedthrough,
    advice=_ADVICE,
)
WORST_H2 = Problem(
    objective=lambda x, _: x["bound"],
    psd=H2.psd,
    eq=H2.eq,
    ineq=lambda x, args: x["bound"] - _squared_h2_bound(x, args),
    advice=_ADVICE,
)
