"""`tune`: check what the user gave, run the search, and make the `Design`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._api.options import check_mode
from .._api.solution import Interrupted, SolveError
from .._judge.results import NAMES, has_answer
from .._numerics.backend import frozen, is_traced
from . import _traced
from ._design import MESSAGES, Context, Design
from ._goals.base import Goal
from ._goals.norms import Hinf, Norm
from ._job import Job
from ._parameters import Parameters
from ._plants import read_plants
from ._systems.closed_loop import loop_of
from ._systems.ports import from_matrix

_WHOLE_NORM = Hinf()


def _goals(minimise: Any, subject_to: Any) -> tuple[tuple[Goal, ...], tuple[Goal, ...]]:
    as_tuple = lambda goals: tuple(goals) if isinstance(goals, list | tuple) else (goals,)
    soft, limits = (() if goals is None else as_tuple(goals) for goals in (minimise, subject_to))
    if not all(isinstance(g, Goal) for g in soft + limits) or not all(g.may_be_soft for g in soft):
        raise TypeError(
            "`minimise` is an `Hinf`, `H2`, `Margins` or `Step`, a list of them, or None. "
            "`subject_to` lists those, or `Poles`."
        )
    for goal in (goal for goal in soft if isinstance(goal, Norm) and goal.bound is not None):
        raise ValueError(f"{goal} has a bound, so it belongs in `subject_to`.")
    for goal in (goal for goal in limits if isinstance(goal, Norm) and goal.bound is None):
        raise ValueError(f"{goal} is in `subject_to`, so it needs a `bound`.")
    return soft, limits


def _loops(
    systems: list[Any], K: Any, sizes: tuple[Any, ...], order: int, discrete: bool
) -> list[Any]:
    """The closed loops on the plants as given, or none if the gain makes one ill-posed."""
    plants = (from_matrix(S, own, discrete) for S, own in zip(systems, sizes, strict=True))
    try:
        return [loop_of(plant.widened(order), K) for plant in plants]
    except np.linalg.LinAlgError:
        return []


# This is compiled as a whole, since under `grad` alone JAX would compile each of its operations
# separately.
_compiled_loops = jax.jit(_loops, static_argnums=(2, 3, 4))


def _raise_on_failure(design: Design) -> Design:
    """Raise for a failed design: now if its status is known, and else when the program runs."""
    failed = np.logical_not if isinstance(design._code, int) else jnp.logical_not
    if is_traced(design._code):
        messages = [MESSAGES.get(name, name) for name in NAMES]
        return eqx.branched_error_if(
            design, failed(has_answer(design._code)), design._code, messages
        )
    if failed(has_answer(design._code)):
        design = jax.tree.map(frozen, design)
        raise SolveError(design.message, design)  # type: ignore[arg-type]
    return design


def tune(
    plant: Any,
    controller: Callable[[PyTree], Any],
    start: PyTree,
    *,
    nmeas: int,
    ncon: int,
    minimise: Goal | Sequence[Goal] | None = _WHOLE_NORM,
    subject_to: Sequence[Goal] = (),
    bounds: Any = None,
    dt: Any = None,
    restarts: int = 0,
    throw: bool = True,
    time_limit: float | None = None,
    progress: bool = False,
) -> Design:
    """Find parameters that stabilise every plant, meet `subject_to`, and locally minimise a goal.

    `minimise` may be a list of goals, for the worst of them, or None for any design that meets
    `subject_to`.

    `plant` is a python-control system, a tuple `(A, B, C, D)` whose time step is `dt`, or a list of
    either. Its last `ncon` inputs are u, its last `nmeas` outputs are y, and the loop is u = K y.
    `controller(params)` is a pure JAX function that returns K as `(A, B, C, D)`.

    `start` is a pytree of parameters. It need not stabilise, and if it meets the requirements the
    answer is no worse. `bounds` holds a pair `(low, high)` for some or all of its leaves, and equal
    sides fix an entry. `restarts` more starts are drawn at random, with a fixed seed.

    With `throw`, any status but `successful` or `acceptable` raises a `SolveError`, whose
    `solution` is the design. `time_limit`, `progress` and Ctrl-C work as for `solve`. For a plant
    given as arrays it works under `jit` and `vmap`, and `objective`, `params`, `controller` and
    `loops` have derivatives in the plant.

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
    check_mode(None, time_limit)
    (plants, dt), (soft, limits) = read_plants(plant, nmeas, ncon, dt), _goals(minimise, subject_to)
    parameters = Parameters(start, bounds, controller, ncon, nmeas, bool(dt))
    job = Job(plants, dt, soft, limits, parameters.family, parameters.order)
    run = functools.partial(job.tuned, restarts=restarts, time_limit=time_limit, progress=progress)

    blocks = [plant.matrices for plant in plants]
    library = jnp if is_traced((blocks, parameters.start)) else np
    blocks = jax.tree.map(library.asarray, blocks)
    systems = [library.block([[A, B], [C, D]]) for A, B, C, D in blocks]
    if library is np:
        found = run(systems, parameters.start)
    else:
        found = _traced.tuned(job, run, blocks, parameters.start)
    K, first, n = parameters.gain(found.theta), parameters.gain(found.first), job.order
    close = _loops if library is np else _compiled_loops
    form = tuple(plant.layout for plant in plants), n, bool(dt)
    design = Design(
        params=parameters.tree(found.theta),
        controller=(K[:n, :n], K[:n, n:], K[n:, :n], K[n:, n:]),
        objective=found.objective,
        values=found.values[len(soft) :],
        loops=close(systems, K, *form),
        first_loops=close(systems, first, *form),
        minimise=tuple(minimise) if isinstance(minimise, list | tuple) else minimise,  # type: ignore[arg-type]
        subject_to=limits,
        dt=dt,
        steps=found.steps,
        soft_values=found.values[: len(soft)],
        _code=found.code,
        _met=found.met,
        _systems=systems,
        _gains=(K, first),
        _context=Context(job.ports, [r.channels for r in job.soft + job.limits], job.reason),
    )
    if job.interrupt is not None:
        raise Interrupted(jax.tree.map(frozen, design)) from job.interrupt
    return _raise_on_failure(design) if throw else design
