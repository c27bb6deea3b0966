"""What the ways of forming a Hessian cost, as far as the problem's shapes tell."""

import math

from .program import Program
from .sparsity import product_cost

# Dense forms cope with any conditioning, so they are used until one costs about a tenth of a
# second on a CPU. Where matrix-free steps are weak they get twenty times as much.
_FLOPS = 5e9
# Several arrays of this size are alive at once, in under a gigabyte.
_ENTRIES = 2e7
# Below this, a whole Jacobian is quicker than any use of its sparsity.
_SMALL = 3e7
# Arrays alive at once that have the size of the variables and constraints, and of the Jacobian.
_VECTORS, _MATRICES = 200, 12


def gram_cost(program: Program) -> float:
    """Floating-point operations for a form in the constraints, from their whole Jacobian."""
    n = program.size
    rotations = sum(4 * math.prod(stack.shape) * stack.shape[-1] for stack in program.shapes.psd)
    return float(n * rotations + 2 * n * n * program.entries)


def dense_is_affordable(program: Program) -> bool:
    """Whether n x n forms, and the whole Jacobian, are worth their time and memory."""
    n, budget = program.size, _FLOPS * (1 if program.affine_constraints else 20)
    return gram_cost(program) + n**3 <= budget and n * max(n, program.entries) <= _ENTRIES


def working_numbers(program: Program, dense: bool) -> int:
    """A bound on how many numbers one solve and its derivative hold at once."""
    n, entries = program.size, program.entries
    return _VECTORS * (n + entries) + dense * _MATRICES * n * (n + entries)


def sparsity_may_pay(program: Program) -> bool:
    """For curved constraints only a product for each variable can, as their pattern changes."""
    if not program.shapes.psd or gram_cost(program) < _SMALL:
        return False
    cheaper = 2 * program.size * product_cost(program) < gram_cost(program)
    return program.affine_constraints or cheaper or not dense_is_affordable(program)


def factor_is_affordable(program: Program) -> bool:
    """Whether an n x n Hessian is, when it is formed without the whole Jacobian."""
    n = program.size
    products = 0 if program.affine_constraints else n * product_cost(program)
    return products + n**3 <= 20 * _FLOPS and n * (n + program.shapes.eq.size) <= _ENTRIES / 2
