"""Many solves: over a batch of data or of starts, in chunks, and across devices."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from .._host.computation import RunMode
from .._host.dispatch import refuse_to_step
from .._methods.settings import AugmentedLagrangian, Solver
from .._model.problem import Problem
from .._numerics.compilation import platform_of
from .._numerics.control import select
from .call import call, prepare_args
from .dispatch import mode_for
from .options import Options, check_mode, check_options, tolerance
from .progress import Bar
from .run import bytes_needed, prepare_start, run, with_box
from .solution import Interrupted, Solution
from .solve import raise_on_failure
from .solving import CutShort

# The most members of a batch that an accelerator solves under one `vmap`. On a CPU `vmap` is no
# quicker here, so it solves one member at a time.
_ACCELERATOR_CHUNK = 1024
# A chunk may fill this fraction of the accelerator's memory. A device that does not report its
# memory is assumed to have this many bytes.
_MEMORY_SHARE, _ASSUMED_MEMORY = 0.25, 8 * 2**30
# Under `vmap` a chunk of a batch runs until its slowest member ends. So all members first get this
# many steps, and those that need more are gathered into new chunks and solved again.
_FIRST_BUDGET = 100
# With `progress`, a batch that is solved from Python is split into this many parts, and the bar
# advances after each.
_BAR_UPDATES = 50

Member = Callable[[list[Array], Array], PyTree]


def _split(inputs: tuple[PyTree, PyTree], in_axes: Any) -> tuple[list[Array], Callable[..., Any]]:
    """The batched arrays with their axis first, and a function to put a member into `inputs`."""
    if in_axes is None or isinstance(in_axes, int):
        in_axes = (in_axes, in_axes)
    is_none = lambda axis: axis is None
    try:
        spread = lambda axis, part: [axis] * len(jax.tree.leaves(part))
        nested = jax.tree.map(spread, tuple(in_axes), inputs, is_leaf=is_none)
    except (TypeError, ValueError) as error:
        raise ValueError("`in_axes` must give an axis or None for each of (x0, args).") from error
    axes = jax.tree.leaves(nested, is_leaf=is_none)
    leaves, structure = jax.tree.flatten(inputs)
    chosen = [i for i, leaf in enumerate(leaves) if axes[i] is not None and eqx.is_array(leaf)]
    if not chosen:
        raise ValueError("`in_axes` marks no array of `x0` or `args` as batched.")
    if any(not -leaves[i].ndim <= axes[i] < leaves[i].ndim for i in chosen):
        raise ValueError("An array of `x0` or `args` lacks the batch axis that `in_axes` gives it.")
    batched = [jnp.moveaxis(leaves[i], axes[i], 0) for i in chosen]
    if len(sizes := {len(leaf) for leaf in batched}) > 1:
        raise ValueError(f"The batched arrays disagree on the batch size: {sorted(sizes)}.")

    def join(member: list[Array], inputs: Any) -> Any:
        own, leaves = dict(zip(chosen, member, strict=True)), jax.tree.leaves(inputs)
        return jax.tree.unflatten(structure, [own.get(i, leaf) for i, leaf in enumerate(leaves)])

    return batched, join


def _map(member: Member, batched: list[Array], budgets: Array, chunk: int) -> PyTree:
    if chunk == len(budgets) > 1:
        return jax.vmap(member)(batched, budgets)
    if chunk == 1:
        return lax.map(lambda one: member(*one), (batched, budgets))
    chunks = jax.tree.map(lambda a: a.reshape(-1, chunk, *a.shape[1:]), (batched, budgets))
    solved = lax.map(lambda one: jax.vmap(member)(*one), chunks)
    return jax.tree.map(lambda a: a.reshape(len(budgets), *a.shape[2:]), solved)


def _in_two_rounds(member: Member, batched: list[Array], budgets: Array, chunk: int) -> PyTree:
    def one_round(state: tuple[Any, Array], most: Array) -> tuple[tuple[Any, Array], None]:
        solutions, pending = state
        order = jnp.argsort(~pending)
        allowed = jnp.where(pending, jnp.minimum(budgets, most), -1)
        found = _map(member, [a[order] for a in batched], allowed[order], chunk)
        found = jax.tree.map(lambda a: a[jnp.argsort(order)], found)
        solutions = jax.vmap(select)(pending, found, solutions)
        return (solutions, pending & (solutions.stats.inner_steps >= most)), None

    shapes = jax.eval_shape(lambda: _map(member, batched, budgets, chunk))
    empty = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    rounds = jnp.stack([jnp.minimum(_FIRST_BUDGET, budgets.max()), budgets.max()])
    return lax.scan(one_round, (empty, budgets >= 0), rounds)[0][0]


def _accelerator_chunk(bytes_each: int, mesh: Mesh | None) -> int:
    device = jax.local_devices()[0] if mesh is None else mesh.local_devices[0]
    memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
    return int(np.clip(_MEMORY_SHARE * memory // bytes_each, 1, _ACCELERATOR_CHUNK))


def _solve_batch(
    problem: Problem,
    start: PyTree,
    args: PyTree,
    in_axes: Any,
    options: Options,
    mode: RunMode,
    max_steps: int,
    mesh: Mesh | None,
    chunk_size: int | None,
) -> Solution:
    batched, join = _split((start, args), in_axes)
    size, shards = len(batched[0]), 1 if mesh is None else mesh.size
    if size == 0:
        raise ValueError("The batch is empty.")
    share = -(-size // shards)
    if chunk_size is None and not mode.inlined:
        chunk_size = -(-size // _BAR_UPDATES) if options.progress else size
    elif chunk_size is None:
        first, its_args = join([a[0] for a in batched], (start, args))
        chunk_size = _accelerator_chunk(bytes_needed(problem, first, its_args, options), mesh)
    chunk = min(chunk_size, share)
    in_two_rounds = mode.inlined and 1 < chunk < share and max_steps > _FIRST_BUDGET
    bar = Bar("solve_batch", " problems", size) if options.progress else None
    constants = []

    # The arrays that all members share are arguments of `shard_map`, so that their types have no
    # mesh axes.
    shared, rest = eqx.partition(
        (problem, join([jnp.zeros(()) for _ in batched], (start, args))), eqx.is_array
    )

    def member(shared: Any, own: list[Array], budget: Array) -> Solution:
        problem, inputs = eqx.combine(shared, rest)
        own_start, own_args = join(own, inputs)
        quiet = options._replace(progress=False)
        solution = run(problem, own_start, own_args, quiet, mode, jnp.maximum(budget, 0))
        if bar is not None:
            again = (budget < max_steps) & (solution.stats.inner_steps >= budget)
            bar.advance((budget >= 0) & ~again)
        arrays, constant = eqx.partition(solution, eqx.is_array)
        constants.append(constant)
        return arrays

    schedule = _in_two_rounds if in_two_rounds else _map
    solve_share = lambda shared, b, n: schedule(functools.partial(member, shared), b, n, chunk)
    if mesh is not None:
        spec = PartitionSpec(mesh.axis_names)
        automatic = Mesh(
            mesh.devices, mesh.axis_names, (jax.sharding.AxisType.Auto,) * mesh.devices.ndim
        )
        solve_share = jax.shard_map(
            solve_share,
            mesh=automatic,
            in_specs=(PartitionSpec(), spec, spec),
            out_specs=spec,
            check_vma=False,
        )

    # The batch is padded to whole chunks with copies of its last member. Their step limit is -1, so
    # they take no step.
    padding = -size % (shards * chunk)
    pad = lambda a: jnp.pad(a, [(0, padding)] + [(0, 0)] * (a.ndim - 1), mode="edge")
    budgets = jnp.asarray(np.where(np.arange(size + padding) < size, max_steps, -1))
    solutions = solve_share(shared, [pad(a) for a in batched], budgets)
    return eqx.combine(jax.tree.map(lambda a: a[:size], solutions), constants[0])


def _mesh_of(inputs: PyTree) -> Mesh | None:
    """The mesh over which some of the arrays are already sharded, if that is known."""
    for leaf in jax.tree.leaves(inputs):
        sharding = None if isinstance(leaf, jax.core.Tracer) else getattr(leaf, "sharding", None)
        if isinstance(sharding, jax.NamedSharding) and not sharding.is_fully_replicated:
            return sharding.mesh  # type: ignore[return-value]
    return None


def solve_batch(
    problem: Problem,
    x0: PyTree,
    args: PyTree = None,
    *,
    in_axes: Any = (None, 0),
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    solver: Solver = AugmentedLagrangian(),  # noqa: B008 (solvers are immutable)
    max_steps: int | None = None,
    throw: bool = False,
    history: bool = False,
    progress: bool = False,
    compiled: bool | None = None,
) -> Solution:
    """Solve a batch, giving a `Solution` with a leading axis. It is jittable and differentiable.

    `in_axes` says which axis of `(x0, args)` is the batch, as in `jax.vmap`. A CPU solves the
    members one after another. An accelerator solves `chunk_size` side by side, which bounds memory:
    by default as many as fit in a quarter of its memory, up to 1,024. With `mesh`, the batch is
    shared among its devices, whatever its size. The other arguments are those of `solve`.

    ```python
    problem = nsdp.Problem(lambda x, a: x, psd=lambda x, a: jnp.array([[x, a], [a, x]]))
    sol = nsdp.solve_batch(problem, 0.0, jnp.array([1.0, 2.0, 3.0]))  # sol.x is [1, 2, 3]
    ```
    """
    options, max_steps = check_options(problem, solver, max_steps, history, progress)
    if chunk_size is not None and (int(chunk_size) != chunk_size or chunk_size < 1):
        raise ValueError(f"`chunk_size` must be a whole number, at least 1, but is {chunk_size}.")
    mesh = mesh or _mesh_of((x0, args))
    platform = platform_of((x0, args)) if mesh is None else mesh.devices.flat[0].platform
    check_mode(compiled, None)
    mode = mode_for((x0, args), compiled)
    mode = mode._replace(inlined=mode.inlined or mesh is not None or platform != "cpu")
    if mode.inlined and not mode.switches:
        refuse_to_step(mode)
    chunk_size = (
        int(chunk_size) if chunk_size else 1 if mode.inlined and platform == "cpu" else None
    )
    start = prepare_start(x0)
    inputs = with_box(problem, start), start, prepare_args(args), in_axes
    try:
        solutions = call(_solve_batch, *inputs, options, mode, max_steps, mesh, chunk_size)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        # JAX turns whatever a call to Python raises into an error of its own, with the same text.
        if CutShort.TEXT in str(error):
            raise Interrupted from None
        raise
    return raise_on_failure(solutions) if throw else solutions


@eqx.filter_jit
def _best(solutions: Solution, tol: float) -> Solution:
    violation, objective = lax.stop_gradient((solutions.residuals.feasibility, solutions.objective))
    feasible = (solutions.success | (violation <= tol)) & jnp.isfinite(objective)
    # A `successful` point is preferred, unless another feasible one is lower by more than 100 tol
    # |f|.
    handicap = jnp.where(solutions.success, 0, 100 * tol * jnp.abs(objective))
    index = jnp.where(
        feasible.any(),
        jnp.argmin(jnp.where(feasible, objective + handicap, jnp.inf)),
        jnp.argmin(jnp.where(jnp.isnan(violation + objective), jnp.inf, violation)),
    )
    return jax.tree.map(lambda a: a[index] if eqx.is_array(a) else a, solutions)


def multistart(
    problem: Problem,
    starts: PyTree,
    args: PyTree = None,
    *,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    solver: Solver = AugmentedLagrangian(),  # noqa: B008 (solvers are immutable)
    max_steps: int | None = None,
    throw: bool = True,
    history: bool = False,
    progress: bool = False,
    compiled: bool | None = None,
) -> Solution:
    """Solve from each of `starts`, an `x0` with a leading axis, and return the best `Solution`.

    The best is the feasible point of least objective, or else the least infeasible. It may be
    one whose solve stalled; `throw` then raises, as in `solve`.

    ```python
    problem = nsdp.Problem(lambda x, _: (x**2 - 1) ** 2 + x / 4)
    sol = nsdp.multistart(problem, jnp.array([-2.0, 2.0]))  # the minimum near -1
    ```
    """
    solutions = solve_batch(
        problem,
        starts,
        args,
        in_axes=(0, None),
        mesh=mesh,
        chunk_size=chunk_size,
        solver=solver,
        max_steps=max_steps,
        history=history,
        progress=progress,
        compiled=compiled,
    )
    best = _best(solutions, tolerance(solver))
    return raise_on_failure(best) if throw else best
