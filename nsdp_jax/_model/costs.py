"""Operation counts for the ways of forming a Hessian, from the problem's shapes alone."""

from .structure import Structure

# The most operations for a Hessian from the whole Jacobian: about a tenth of a second on a CPU.
# With curved constraints, where matrix-free steps converge slowly, the limit is twenty times this.
_FLOPS = 5e9
# The most entries in a dense Jacobian or Hessian. The few that a step holds then fit in a gigabyte.
_ENTRIES = 2e7
# Below this many operations, using the whole Jacobian is quicker than exploiting its sparsity.
_SMALL = 3e7
# Fetching one number from a scattered place takes as long as this many floating-point operations
# in a matrix product.
FETCH = 200
# This many numbers fit in a CPU's cache.
_CACHE = 2**17
# The most arrays that a solve holds at once: of the size of x and c, and of the size of the
# Jacobian.
_VECTORS, _MATRICES = 200, 12
# The interpreter's overhead in one step takes as long as this many floating-point operations.
FLOPS_IN_A_STEP = 3e7


def _rotation_cost(structure: Structure) -> int:
    return sum(structure.shapes.each(lambda cone, stack: stack.shape[0] * cone.rotation_cost))


def gram_cost(structure: Structure) -> float:
    """Floating-point operations for a form in the constraints, from their whole Jacobian."""
    n, rotations = structure.size, _rotation_cost(structure)
    return float(n * rotations + 2 * n * n * structure.entries)


def product_cost(structure: Structure) -> float:
    """Floating-point operations for one row of the Schur complement, by a product with every
    stack."""
    return float(
        2 * _rotation_cost(structure) + FETCH * (structure.entries - structure.shapes.eq.size)
    )


def step_cost(structure: Structure, dense: bool) -> float:
    """Floating-point operations for a step: with a dense factor, or else for about ten Hessian
    products."""
    return gram_cost(structure) + structure.size**3 if dense else 5.0 * _rotation_cost(structure)


def chunk_size(structure: Structure) -> int:
    """How many variables' derivatives fit in a CPU's cache."""
    return min(structure.size, max(1, _CACHE // (structure.entries + structure.size)))


def keeps_whole_hessian(structure: Structure) -> bool:
    """Whether the Hessian is so small that forming it costs about as much as one call for a
    product."""
    return chunk_size(structure) == structure.size and not structure.sparse


def dense_is_affordable(structure: Structure) -> bool:
    """Whether n x n forms, and the whole Jacobian, are within the limits on time and memory."""
    n, budget = structure.size, _FLOPS * (1 if structure.affine_constraints else 20)
    fits = gram_cost(structure) + n**3 <= budget and n * max(n, structure.entries) <= _ENTRIES
    return fits and not structure.sparse


def sparsity_may_pay(structure: Structure) -> bool:
    """Whether the Schur complement may be cheaper without the whole Jacobian. The pattern of curved
    constraints changes with x, so for those it takes a product for each variable."""
    if not structure.shapes.stacks or gram_cost(structure) < _SMALL:
        return False
    cheaper = 2 * structure.size * product_cost(structure) < gram_cost(structure)
    return structure.affine_constraints or cheaper or not dense_is_affordable(structure)


def factor_is_affordable(structure: Structure) -> bool:
    """Whether an n x n Hessian fits the budgets of time and memory, if formed without the whole
    Jacobian."""
    n = structure.size
    products = 0 if structure.affine_constraints else n * product_cost(structure)
    fits = products + n**3 <= 20 * _FLOPS and n * (n + structure.shapes.eq.size) <= _ENTRIES / 2
    return fits and not structure.sparse


def working_numbers(structure: Structure, dense: bool) -> int:
    """A bound on how many numbers one solve and its derivative hold at once."""
    n, entries = structure.size, structure.entries
    return _VECTORS * (n + entries) + dense * _MATRICES * n * (n + entries)


def elimination_pays(structure: Structure, eliminated: int, others: int) -> bool:
    """Whether the Newton system is at least halved if `eliminated` variables are replaced by the
    multipliers of `others` constraint entries."""
    size = structure.size - eliminated + others
    fits = others > 0 and size**2 <= _ENTRIES and 2 * size < structure.size
    return fits and gram_cost(structure) >= _SMALL
