"""Constant derivatives as SciPy's sparse matrices, for a stepped solve without the whole Jacobian.

A product with such a matrix takes about a tenth of the time of a call to JAX, and the norms of its
rows and columns are exact. The judge does not use them: see `Functions.direct`.
"""

from typing import Any

import numpy as np
import scipy.sparse

from .._model.costs import chunk_size, keeps_whole_hessian
from .._model.oracle import Oracle
from .._numerics.arrays import compressed_rows
from .._numerics.backend import is_stepped
from .sparse.patterns import Products, by_colours

# The most products spent on finding a sparsity pattern that the solve does not strictly need.
# Finding that of the identity of order n takes 2 log2(n), and without it `find_units` alone would
# take 200.
_OPTIONAL_SEARCH = 80
# The least number of a dense Jacobian's columns that are found at a time.
_COLUMNS = 16


def _coloured_jacobian(functions: Any, x: Any, most: float) -> Any:
    products, memo = Products(*functions.products(x)), functions.program.traced.memo
    return by_colours(products, x, functions.structure.entries, most, memo, "jacobian")


def sparse_jacobian(oracle: Oracle, x: Any) -> Any:
    """The Jacobian of affine constraints, with a row for each entry. It gives all later
    products."""
    functions: Any = oracle.functions
    if not functions.has_sparse_jacobian:
        if (found := _coloured_jacobian(functions, x, len(x) / 4)) is None:
            push, n = functions.products(x)[0], len(x)
            size = max(_COLUMNS, chunk_size(oracle.structure))
            chunks = (push(np.eye(min(size, n - i), n, i)) for i in range(0, n, size))
            found = scipy.sparse.vstack(list(map(compressed_rows, chunks)), "csr").T
        functions.keep_jacobian(found)
    return functions.sparse_jacobian(x)


def keep_if_sparse(oracle: Oracle, x: Any) -> None:
    """Keep the Jacobian of affine constraints and the Hessian of a quadratic f, each if a short
    search finds its pattern."""
    functions: Any = oracle.functions
    structure, most = oracle.structure, min(_OPTIONAL_SEARCH, len(x) / 4)
    if not is_stepped() or oracle.whole or structure.sparse or not structure.is_conic:
        return
    if (jacobian := _coloured_jacobian(functions, x, most)) is not None:
        functions.keep_jacobian(jacobian)
    if not (structure.linear or keeps_whole_hessian(structure) or any(structure.interior)):
        product, memo = functions.hessian_product(x, None), functions.program.traced.memo
        functions.keep_hessian(
            by_colours(Products(product, product), x, len(x), most, memo, "hessian")
        )
