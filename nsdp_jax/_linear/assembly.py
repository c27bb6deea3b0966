"""Assembling the merit's Hessian: from the whole Jacobian if it is small, else by sparsity."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._model.cones import Cones, Stacks
from .._model.costs import chunk_size, dense_is_affordable, gram_cost
from .._model.curvature import Form, gram, rotated_rows, row_products
from .._model.newton import Model
from .._model.oracle import Evaluation, Oracle
from .._model.program import Pull, Push
from .._numerics.arrays import combine
from .._numerics.backend import is_stepped, xp
from .._numerics.control import either, map_in_chunks
from .._numerics.transforms import zeros_like_result
from . import schur, tiled
from .compressed import Compressed
from .sparse.patterns import Products, by_colours


class System(NamedTuple):
    """The Hessian is lagrangian + cones + equations diag(a) equations'."""

    lagrangian: Array  # the Hessian of L
    cones: Array  # the Schur complement of the matrices
    equations: Array  # their Jacobian, with a row for each variable
    push: Push  # a step -> the change in the constraints, as `Form.rotate` gives it
    pull: Pull  # the adjoint


class Sparsity(NamedTuple):
    """What affine constraints let one find once."""

    pattern: Any  # `Compressed` when stepped, `tiled.Pattern` when compiled
    equations: Array
    jacobian: Any  # None unless it is affordable; and zero unless it is the cheaper way after all


def _equations(oracle: Oracle, at: Evaluation) -> Array:
    x, push = at.x, oracle.linearise(at)[0]
    if not at.values.eq.size:
        return xp.zeros((x.size, 0), x.dtype)
    identity = xp.eye(x.size, dtype=x.dtype)
    return map_in_chunks(lambda rows: push(rows).eq, identity, chunk_size(oracle.structure))


def analyse(oracle: Oracle, at: Evaluation) -> Sparsity | None:
    """The symbolic phase."""
    structure, jacobian = oracle.structure, None
    if oracle.whole or not structure.affine_constraints:
        return None
    functions: Any = oracle.functions
    if is_stepped():
        products, memo = Products(*functions.products(at.x)), functions.program.traced.memo
        coloured = lambda: by_colours(products, np.asarray(at.x), structure.entries, memo)
        pattern: Any = Compressed(structure, functions.keep_jacobian(at.x, coloured))
    else:
        pattern = tiled.find_pattern(structure, oracle.linearise(at)[0], at.x)
    if dense_is_affordable(structure):
        whole = lambda: oracle.jacobian(at)
        unused = lambda: None if is_stepped() else zeros_like_result(whole)
        jacobian = either(pattern.cost >= gram_cost(structure), whole, unused)
    return Sparsity(pattern, _equations(oracle, at), jacobian)


def _cones(form: Form, rows: Cones) -> Array:
    weights = form.weights
    return gram(rows._replace(eq=rows.eq[:, :0]), weights._replace(eq=weights.eq[:0]))


def schur_complement(
    oracle: Oracle,
    at: Evaluation,
    form: Form,
    factors: Callable[[], tuple[Stacks, Stacks]],
    sparsity: Sparsity | None,
) -> Array:
    """Of a form that is also tr(dG L dG R), for the `factors` L and R."""
    products = schur.heavy_rows(*oracle.linearise(at), form)
    if sparsity is None:
        return schur.by_products(oracle.structure, products, at.x)
    pattern, _, jacobian = sparsity
    by_pairs = lambda: pattern.schur_complement(products, *factors())
    whole = lambda: _cones(form, rotated_rows(jacobian, form.left, form.right))
    return either(jacobian is None or pattern.cost < gram_cost(oracle.structure), by_pairs, whole)


def assemble(model: Model, sparsity: Sparsity | None) -> System:
    oracle, at, form = model.oracle, model.point.at, model.form
    lagrangian = oracle.hessian(at, model.multipliers)
    if oracle.whole:
        rows = rotated_rows(oracle.jacobian(at), form.left, form.right)
        push = lambda d: rows.map(lambda r: combine(d, r))
        pull = lambda rotated: row_products(rows, rotated.map(lambda r: r[None]))[:, 0]
        return System(lagrangian, _cones(form, rows), rows.eq, push, pull)

    cones = schur_complement(oracle, at, form, model.factors, sparsity)
    equations = _equations(oracle, at) if sparsity is None else sparsity.equations
    push, pull = oracle.linearise(at)
    rotated = lambda d: form.rotate(push(d)), lambda c: pull(form.restore(c))
    return System(lagrangian, cones, equations, *rotated)
