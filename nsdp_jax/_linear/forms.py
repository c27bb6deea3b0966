"""Which form of the Newton system a problem gets."""

from collections.abc import Callable

from .._model.oracle import Evaluation, Oracle
from .dense import WholeJacobian
from .eliminated import Eliminated
from .kkt import KKT
from .schur import SchurComplement
from .sparse.form import SparseForm

FORMS: dict[str, Callable[[Oracle, Evaluation], KKT]] = {
    "dense": lambda oracle, _: WholeJacobian(oracle),
    "schur": SchurComplement,
    "sparse": lambda oracle, _: SparseForm(oracle),
    "eliminated": Eliminated,
}


def name_of_form(oracle: Oracle, may_eliminate: bool = False) -> str:
    """The key in `FORMS` for this problem. The eliminated form is not used with a trust region,
    which needs every variable."""
    if oracle.structure.sparse:
        return "sparse"
    if may_eliminate and oracle.structure.eliminated:
        return "eliminated"
    return "dense" if oracle.whole else "schur"


def analysed(oracle: Oracle, at: Evaluation, may_eliminate: bool = False) -> KKT:
    return FORMS[name_of_form(oracle, may_eliminate)](oracle, at)
