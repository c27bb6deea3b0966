"""Running a solve inside a `shard_map`, or on explicitly sharded arrays.

Both put mesh axes in each array's type, and a loop's carry must keep its type. So the solve runs
on types that say nothing of the mesh.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax import Array, lax

T = TypeVar("T")


def _varying(a: Array, axes: frozenset[Any]) -> Array:
    missing = axes - jax.typeof(a).manual_axis_type.varying
    return lax.pcast(a, tuple(sorted(missing)), to="varying")


@jax.custom_batching.custom_vmap
def _plain(a: Array) -> Array:
    """The same array, with a type that has no mesh axes. It passes through an exported function,
    whose result has the type that it was exported with."""
    export = jax.export.export(jax.jit(lambda a: a), platforms=("cpu", "cuda", "rocm", "tpu"))
    return export(jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=jax.typeof(a).weak_type)).call(a)


_plain.def_vmap(lambda _, batched, a: (_plain(a), batched[0]))


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _retyped(a: Array, axes: frozenset[Any], varying: bool) -> Array:
    """The same numbers on each device, with a type that says they vary over the axes, or not."""
    return _varying(a, axes) if varying else _plain(a)


_retyped.defvjp(
    lambda a, axes, varying: (_retyped(a, axes, varying), None),
    lambda axes, varying, _, back: (
        back if back.dtype == jax.dtypes.float0 else _retyped(back, axes, not varying),
    ),
)


def with_plain_types(function: Callable[..., T], *args: Any) -> T:
    """Call `function(*args)` on arrays whose types have no mesh axes."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    types = [jax.typeof(a) for a in jax.tree.leaves(arrays)]
    meshes = [jax.sharding.get_abstract_mesh(), *(t.sharding.mesh for t in types)]
    explicit = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    axes = frozenset().union(*(t.manual_axis_type.varying for t in types))
    constants = []

    def inner(arrays: Any) -> Any:
        found, constant = eqx.partition(function(*eqx.combine(arrays, rest)), eqx.is_array)
        constants.append(constant)
        return found

    if axes:
        found = inner(jax.tree.map(lambda a: _retyped(_varying(a, axes), axes, False), arrays))
        return eqx.combine(jax.tree.map(lambda a: _retyped(a, axes, True), found), constants[0])
    if explicit is None:
        return function(*args)
    with jax.sharding.use_abstract_mesh(explicit):
        automatic = jax.sharding.auto_axes(inner, axes=explicit.explicit_axes, out_sharding=jax.P())
        return eqx.combine(automatic(arrays), constants[0])
