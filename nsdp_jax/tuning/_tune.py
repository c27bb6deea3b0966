"""`tune`: check what the user gave, run the search, and attach the derivative."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .. import SolveError
from .._judge.results import NAMES, Findings
from .._numerics.backend import stepping
from .._numerics.poison import opaque_one
from .._numerics.threads import blas_threads
from .._systems.closed_loop import loop_of
from .._systems.given import is_stable
from .._systems.modes import movable_part, rescaled
from .._tuner.descent import End
from .._tuner.requirements import Hinf, Norm, Poles
from .._tuner.search import ROUGHLY, Search, improve
from .._tuner.sensitivity import plant_gradients
from .._tuner.task import Point, Task
from .._tuner.verdict import result_of
from ._design import Design
from ._parameters import Parameters
from ._plants import Read, read_plants
from ._report import measured, message_of

_WHOLE_NORM = Hinf()


def _checked(minimise: Any, subject_to: Any, plants: list[Read]) -> tuple[Any, ...]:
    limits = tuple(subject_to) if isinstance(subject_to, list | tuple) else (subject_to,)
    if not isinstance(minimise, Norm) or not all(isinstance(r, Norm | Poles) for r in limits):
        raise TypeError("`minimise` is an `Hinf` or an `H2`. `subject_to` lists those, or `Poles`.")
    if minimise.bound is not None:
        raise ValueError(f"{minimise} has a bound, so it belongs in `subject_to`.")
    for norm in (r for r in (minimise, *limits) if isinstance(r, Norm)):
        if norm.bound is None and any(norm is limit for limit in limits):
            raise ValueError(f"{norm} is in `subject_to`, so it needs a `bound`.")
        counts = np.min([plant.design.plant.D11.shape for plant in plants], 0)
        for name, signal, count in zip(("outputs", "inputs"), "zw", counts, strict=True):
            if not all(-count <= index < count for index in getattr(norm, name) or ()):
                raise ValueError(
                    f"In {norm}, `{name}` counts from 0, and {signal} has {count} entries."
                )
    return limits


def _task(read: list[Read], dt: Any, family: Any, order: int, *requirements: Any) -> Task:
    """In units of the states that are the plant's own, whichever the user chose."""
    plants = [rescaled(each.design)[0] for each in read]
    has_region = any(isinstance(r, Poles) for r in requirements)
    fixed = [movable_part(plant)[1] for plant in plants] if has_region else None
    return Task(plants, order, family, requirements[0], requirements[1:], fixed, float(dt))


def _search(task: Task, start: np.ndarray, restarts: int) -> tuple[Search, End | None]:
    search = Search(task, start, True)
    if task.feedthrough(search.start.K)[0].any():
        raise ValueError(
            "An H2 norm is infinite: no parameters were found that make its channel's feedthrough, "
            "D11 + D12 K(inf) D21, zero. Give the channel a strictly proper weight, or use `Hinf`."
        )
    points = search.first_points() + search.random_points(np.random.default_rng(1), restarts)
    if not points:
        return search, None
    end = improve(search.race(points, ROUGHLY) if len(points) > 1 else points[0])
    end.point.verify()
    if search.start.rank < end.point.rank:
        end = end._replace(point=search.start)
    return search, end


def _loops(point: Point, read: list[Read]) -> list[Any]:
    """On the plants as given."""
    designs = (each.design.widened(point.task.order) for each in read)
    return [loop_of(design, point.K) for design in designs] if point.loops else []


def _with_derivative(design: Design, read: list[Read], gradients: list[np.ndarray]) -> Design:
    """The objective gets its first derivative. Every other one is NaN, since 0 would be wrong."""
    leaves, slopes = [], []
    for plant, gradient in zip(read, gradients, strict=True):
        n, scale = len(plant.design.plant.A), rescaled(plant.design)[1]
        rows, columns = (np.pad(scale, (0, size - n), constant_values=1) for size in gradient.shape)
        gradient = gradient / rows[:, None] * columns
        blocks = gradient[:n, :n], gradient[:n, n:], gradient[n:, :n], gradient[n:, n:]
        for matrix, block in zip(plant.matrices or (), blocks, strict=False):
            leaves.append(jnp.broadcast_to(jnp.asarray(matrix, float), block.shape).ravel())
            slopes.append(block.ravel())
    flat = jnp.concatenate(leaves)
    value, slope = jnp.asarray(design.objective, float), jnp.asarray(np.concatenate(slopes), float)
    objective = jax.custom_jvp(lambda _: value)
    objective.defjvp(lambda x, t: (objective(*x), opaque_one(*x) * (slope @ t[0])))
    one = opaque_one(flat)
    unknown = lambda a: a * one if isinstance(a, float | np.ndarray) else a
    return dataclasses.replace(jax.tree.map(unknown, design), objective=objective(flat))


def tune(
    plant: Any,
    controller: Callable[[PyTree], Any],
    start: PyTree,
    *,
    nmeas: int,
    ncon: int,
    minimise: Norm = _WHOLE_NORM,
    subject_to: Sequence[Norm | Poles] = (),
    bounds: Any = None,
    dt: Any = None,
    restarts: int = 0,
    throw: bool = True,
) -> Design:
    """Find parameters that stabilise every plant, meet `subject_to`, and locally minimise a norm.

    `plant` is a python-control system, a tuple `(A, B, C, D)` whose time step is `dt`, or a list of
    either. Its last `ncon` inputs are u, its last `nmeas` outputs are y, and the loop is u = K y.
    `controller(params)` is a pure JAX function that returns K as `(A, B, C, D)`.

    `start` is a pytree of parameters. It need not stabilise, and if it meets the requirements the
    answer is no worse. `bounds` holds a pair `(low, high)` for some or all of its leaves, and equal
    sides fix an entry. `restarts` more starts are drawn at random, with a fixed seed.

    With `throw`, any status but `successful` or `acceptable` raises a `SolveError`, whose
    `solution` is the design. `jax.grad` of its `objective` works, for a plant given as arrays.

    ```python
    # dx/dt = x + w + u, with z = (x, u) and y = x.
    plant = [[1.0]], [[1.0, 1]], [[1.0], [0], [1]], [[0, 0], [0, 1], [0, 0]]
    tuning = nsdp.tuning
    design = tuning.tune(plant, tuning.static, 0.0, nmeas=1, ncon=1, minimise=tuning.H2())
    assert abs(design.params + 1 + 2**0.5) < 1e-4
    ```
    """
    if isinstance(restarts, bool) or not isinstance(restarts, int | np.integer) or restarts < 0:
        raise ValueError(f"`restarts` must be a whole number, not {restarts!r}.")
    if not callable(controller):
        raise TypeError("`controller` must be a function, such as `tuning.pid` or `tuning.static`.")
    read, dt = read_plants(plant, nmeas, ncon, dt)
    limits, parameters = _checked(minimise, subject_to, read), Parameters(start, bounds)
    traced = any(each.matrices is not None for each in read)
    states = max(len(each.design.plant.A) for each in read)
    # A user's `grad` may be open, and these calls are no part of what it records.
    with jax.core.eval_context(), np.errstate(all="ignore"), blas_threads(states):
        family = parameters.family(controller, ncon, nmeas, bool(dt))
        first = family.gain(parameters.start)
        if not np.isfinite(first).all():
            raise ValueError(
                "The controller is not finite at `start`, once that is within `bounds`."
            )
        order = len(first) - ncon
        search, end = _search(
            _task(read, dt, family, order, minimise, *limits), parameters.start, restarts
        )
        point = search.start if end is None else end.point
        with stepping():
            as_given = all(is_stable(g, point.K, bool(dt)) for each in read for g in each.given)
            stable = end is not None and as_given
            status = result_of(end) if end and stable else NAMES[Findings().code]
        gradients = (
            plant_gradients(end or End(point, point, 0, np.zeros(0), 0, False)) if traced else []
        )
        K = point.K
        design = Design(
            params=parameters.tree(point.theta),
            controller=(K[:order, :order], K[:order, order:], K[order:, :order], K[order:, order:]),
            objective=measured(point, 0),
            values=tuple(measured(point, 1 + index) for index in range(len(limits))),
            loops=_loops(point, read),
            first_loops=_loops(search.start, read),
            minimise=minimise,
            subject_to=limits,
            dt=dt,
            steps=search.steps + (end.steps if end else 0),
            status=status,
            message=message_of(status, point, stable),
        )
    if throw and status not in ("successful", "acceptable"):
        raise SolveError(design.message, design)  # type: ignore[arg-type]
    return _with_derivative(design, read, gradients) if traced else design
