"""The constraints' derivative as a dense step needs it: whole if small, else by its sparsity."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._model.cones import Cones, Stacks
from ..._model.costs import dense_is_affordable, gram_cost
from ..._model.curvature import gram, matrix_of, rotated_rows, row_products
from ..._model.newton import Model
from ..._model.program import Program
from ..._model.sparsity import Pattern, find_pattern, schur_complement
from ..._numerics.transforms import when, zeros_like_result


class Fixed(NamedTuple):
    """What affine constraints let one find once."""

    jacobian: Cones  # with no matrices, if they are too large to keep
    pattern: Pattern | None


class Linearisation(NamedTuple):
    cones: Array  # the matrices' form, n x n
    equations: Array  # a row for each variable
    push: Callable[[Array], Cones]  # a step -> the change, as `Form.rotate` gives it
    pull: Callable[[Cones], Array]  # the adjoint


def _equations(program: Program, x: Array) -> Array:
    if not program.shapes.eq.size:
        return jnp.zeros((x.size, 0), x.dtype)
    push = program.linearise(x)[0]
    return matrix_of(program, lambda direction: push(direction).eq, x)


def find_fixed(program: Program, x: Array, sparse: bool) -> Fixed | None:
    if not program.affine_constraints:
        return None
    if not sparse:
        return Fixed(program.jacobian(x), None)
    stacks: Stacks = ()
    pattern = find_pattern(program, x)
    if dense_is_affordable(program):
        find = lambda _=None: program.jacobian(x).psd
        stacks = when(pattern.cost >= gram_cost(program), find, zeros_like_result(find))
    return Fixed(Cones(_equations(program, x), stacks), pattern)


def _whole(model: Model, jacobian: Cones) -> Linearisation:
    form, tree = model.form, jax.tree.map
    rows = rotated_rows(jacobian, form.left, form.right)
    return Linearisation(
        gram(rows._replace(eq=rows.eq[:, :0]), form.weights._replace(eq=model.point.x[:0])),
        rows.eq,
        lambda d: tree(lambda r: jnp.tensordot(d, r, 1), rows),
        lambda force: row_products(rows, tree(lambda f: f[None], force))[:, 0],
    )


def linearise(model: Model, fixed: Fixed | None, sparse: bool) -> Linearisation:
    program, x, form = model.program, model.point.x, model.form
    if not sparse:
        return _whole(model, program.jacobian(x) if fixed is None else fixed.jacobian)
    pattern = fixed and fixed.pattern
    thrifty = lambda: schur_complement(program, x, pattern, form, *model.factors())
    if fixed is not None and pattern is not None and fixed.jacobian.psd:
        plain = lambda: _whole(model, fixed.jacobian).cones
        cones = lax.cond(pattern.cost < gram_cost(program), thrifty, plain)
    else:
        cones = thrifty()
    push, pull = program.linearise(x)
    equations = _equations(program, x) if fixed is None else fixed.jacobian.eq
    return Linearisation(
        cones, equations, lambda d: form.rotate(push(d)), lambda f: pull(form.restore(f))
    )
