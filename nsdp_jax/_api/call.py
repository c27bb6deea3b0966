"""Calling a function under `jit`, so that a change inside any of its arguments traces it again."""

import dataclasses
import functools
import hashlib
import io
import pickle
import types
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._numerics.compilation import TINY, is_untransformed, platform_of, quick_options
from .._numerics.sharding import with_plain_types

_IMMUTABLE = (int, float, complex, str, bytes)
_CODE = (type, types.FunctionType, types.BuiltinFunctionType, types.ModuleType)


def prepare_args(args: PyTree) -> PyTree:
    """Convert Python floats to arrays, so that new values compile nothing. Integers stay static,
    since they may be shapes."""
    return jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, float | complex) else a, args)


class _ContentPickler(pickle.Pickler):
    """Serialises an object's contents. Functions, classes and JAX's objects are written as their
    `id`."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.held: list[Any] = []

    def persistent_id(self, obj: Any) -> int | None:
        if isinstance(obj, _CODE) or type(obj).__module__.partition(".")[0] in ("jax", "jaxlib"):
            self.held.append(obj)
            return id(obj)
        return None


@dataclasses.dataclass(frozen=True)
class _Snapshot:
    """A cache key for an object that is not a pytree. It equals another only if their contents are
    equal."""

    value: Any = dataclasses.field(compare=False)
    # The objects whose ids are in the cache key. They are kept alive, so that Python does not reuse
    # the ids.
    held: list[Any] = dataclasses.field(compare=False)
    digest: object

    @classmethod
    def of(cls, leaf: Any) -> Any:
        if eqx.is_array(leaf) or isinstance(leaf, _IMMUTABLE + _CODE):
            return leaf
        reader = _ContentPickler(file := io.BytesIO())
        try:
            reader.dump(leaf)
        except Exception:  # an object that cannot be pickled equals no other
            return cls(leaf, [], object())
        return cls(leaf, reader.held, hashlib.sha256(file.getbuffer()).digest())


def _traced(function: Callable[..., Any], args: Any) -> Any:
    opened = jax.tree.map(lambda leaf: leaf.value if isinstance(leaf, _Snapshot) else leaf, args)
    return with_plain_types(function, *opened)


_plainly_jitted = eqx.filter_jit(_traced)


@functools.cache
def _jitted(quick: bool, tiny: bool) -> Callable[..., Any]:
    """The jitted caller. Every variant wraps the same inner `jit`, so a function is traced only
    once."""
    if not quick:
        return _plainly_jitted
    options: Any = {"compiler_options": quick_options(tiny)}
    return eqx.filter_jit(lambda function, args: _plainly_jitted(function, args), **options)


def call(function: Callable[..., Any], *args: Any) -> Any:
    """`eqx.filter_jit(function)(*args)`, but compiled again if the contents of any object among
    `args` have changed."""
    leaves, structure = jax.tree.flatten(args)
    quick = is_untransformed() and platform_of(leaves) == "cpu"
    tiny = quick and sum(leaf.size for leaf in leaves if eqx.is_array(leaf)) <= TINY
    # `debug_nans` is switched off, since a solution holds NaN by design, as in its ray and in its
    # history's unused rows.
    with jax.debug_nans(False):
        frozen = jax.tree.unflatten(structure, map(_Snapshot.of, leaves))
        return _jitted(quick, tiny)(function, frozen)
