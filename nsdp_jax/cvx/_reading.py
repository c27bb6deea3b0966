"""Reading a constraint, or a term of the objective, as a list of operations.

Each expression has a *side*: 1 if a lesser value of it is never worse for the model, -1 if a
greater value is never worse, and else 0. The sides follow from the atoms' monotonicity, as in
disciplined convex programming (Grant, Boyd and Ye, 2006). A convex atom whose side is 1 is replaced
by its epigraph, and that changes no solution, whether or not the rest of the model is convex.
"""

import dataclasses
import hashlib
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from ._atoms import (
    DEFINITE,
    HERMITIAN,
    POSITIVE,
    VALUES,
    Domain,
    domain,
    exponent,
    key_of,
    name_of,
    operands,
)
from ._constraints import FORMS
from ._epigraphs import is_quadratic, is_smooth, side_of
from ._variables import is_symmetric, value_of

_PRODUCTS = "mulexpression", "multiply"
# These atoms are rewritten as other expressions before they are read.
REWRITTEN = "perspective", "indicator", "partialproblem"


class Source(NamedTuple):
    """A constant, or some entries of a variable or a parameter."""

    leaf: Any  # None for a constant
    index: Any  # the atom that picks the entries, or None for all
    value: Any  # the value of a constant


class Operation(NamedTuple):
    expression: Any
    inputs: tuple[int, ...] = ()  # the indices of the earlier operations that are its inputs
    source: int | None = None  # its place in `Reading.sources`
    epigraph: str | None = None  # a key of `EPIGRAPHS`
    sign: int = 0  # the sign that an epigraph's variable must keep
    domain: Domain = {}
    lifted: tuple[int, ...] = ()  # inputs that get a variable, which can start inside the domain
    asymmetric: tuple[int, ...] = ()  # inputs that must be Hermitian, and are not identically so


@dataclasses.dataclass
class ModelFacts:
    """What the readings of one model share."""

    dcp: bool
    # Whether the model is a cone program once its smooth atoms are stated with cones too.
    conic: bool
    implied: list[Any] = dataclasses.field(default_factory=list)  # further constraints
    leaves: dict[int, Any] = dataclasses.field(default_factory=dict)
    # The ids of the variables that an atom's domain keeps positive definite.
    definite: set[int] = dataclasses.field(default_factory=set)
    # The parameters with no declared sign, each with the sign that was assumed for it.
    signs: list[tuple[Any, int]] = dataclasses.field(default_factory=list)


def _is_fixed(expression: Any) -> bool:
    return bool(expression.is_constant() and not expression.parameters())


def fingerprint(item: Any) -> Any:
    """A hashable value that is equal for equal data."""
    if isinstance(item, cp.Expression):
        return fingerprint(item.value) if _is_fixed(item) else id(item)
    if isinstance(item, list | tuple):
        return tuple(map(fingerprint, item))
    if scipy.sparse.issparse(item):
        entries = item.tocoo()
        return item.shape, fingerprint([entries.data, *entries.coords])
    if isinstance(item, np.ndarray) and item.dtype != object:
        return item.shape, item.dtype.str, hashlib.sha256(item.tobytes()).digest()
    return repr(item)


def is_hermitian(expression: Any) -> bool:
    """Whether an expression is Hermitian for all values, which CVXPY cannot see in A'P + PA. It is
    tested at a random point, where an analytic function that is not identically 0 is 0 with
    probability 0."""
    if expression.is_hermitian():
        return True
    rng, values = np.random.default_rng(0), {}

    def draw(leaf: Any) -> Any:
        value = rng.uniform(1, 2, leaf.shape) + leaf.is_complex() * 1j * rng.uniform(
            size=leaf.shape
        )
        value = value if leaf.is_complex() else value.real
        return value + value.conj().mT if is_symmetric(leaf) and leaf.ndim > 1 else value

    def evaluate(e: Any) -> Any:
        if id(e) not in values:
            if _is_fixed(e):
                found = e.value
            elif not e.args:
                found = draw(e)
            elif e.is_atom_affine() or name_of(e) in (*_PRODUCTS, "divexpression", "kron"):
                found = e.numeric(list(map(evaluate, e.args)))
            else:
                found = rng.uniform(1, 2, e.shape)
            found = found.toarray() if scipy.sparse.issparse(found) else found
            values[id(e)] = np.reshape(found, e.shape)
        return values[id(e)]

    M = evaluate(expression)
    return bool(np.all(np.abs(M - M.conj().mT) <= 1e-13 * np.abs(M).max(initial=0)))


def _substituted(expression: Any, replacements: dict[int, Any]) -> Any:
    if isinstance(expression, cp.Variable):
        return replacements[expression.id]
    if not expression.args:
        return expression
    return expression.copy([_substituted(a, replacements) for a in expression.args])


def refuse(item: Any, why: str = "") -> None:
    kind = "atom" if isinstance(item, cp.Expression) else "constraint"
    raise ValueError(f"`nsdp` has no rule for the {kind} {type(item).__name__}{why}, in {item}.")


class Reading:
    """One constraint or term as a list of operations. Two with the same `key` differ only in their
    sources."""

    def __init__(self, facts: ModelFacts, item: Any) -> None:
        self.item, self._facts = item, facts
        self.steps: list[Operation] = []
        self.sources: list[Source] = []
        self._keys: list[Any] = []
        self._known: dict[Any, tuple[int, Any]] = {}
        self._partial: list[bool] = []  # for each operation: whether it has a domain
        self.form = FORMS.get(name_of(item))
        if isinstance(item, cp.Expression):
            self.form, self.results = None, [self._read(item, 1, True)]
        elif self.form is None:
            refuse(item)
        else:
            self.results = [self._read(e, side, False) for e, side in self.form.operands(item)]
        self.symmetrised = name_of(item) == "psd" and not is_hermitian(item.expr)
        kind = self.form and (name_of(item), getattr(item, "axis", None), self.symmetrised)
        self.key = kind, tuple(self.results), tuple(self._keys)

    def _added(self, step: Operation, *key: Any) -> int:
        self.steps.append(step)
        self._keys.append((step.expression.shape, step.expression.is_complex(), *key))
        self._partial.append(bool(step.domain) or any(self._partial[i] for i in step.inputs))
        return len(self.steps) - 1

    def _source(self, expression: Any, source: Source, *key: Any) -> int:
        self.sources.append(source)
        return self._added(Operation(expression, source=len(self.sources) - 1), *key)

    def _read(self, expression: Any, side: int, in_objective: bool) -> int:
        """Read an expression into operations. `in_objective` says whether the objective is affine
        in that expression."""
        key = id(expression), side, in_objective
        if key not in self._known:
            self._known[key] = self._read_anew(expression, side, in_objective), expression
        return self._known[key][0]

    def _read_anew(self, expression: Any, side: int, in_objective: bool) -> int:
        name = name_of(expression)
        if name in REWRITTEN:
            return self._read(self._rewritten(expression, side), side, False)
        if _is_fixed(expression):
            value = expression.value
            if scipy.sparse.issparse(value):
                return self._source(expression, Source(None, None, value), fingerprint(value))
            value = np.asarray(value, complex if np.iscomplexobj(value) else float)
            return self._source(
                expression, Source(None, None, value.reshape(expression.shape)), None
            )
        indexed = name in ("index", "specialindex")
        leaf = expression.args[0] if indexed else expression
        if isinstance(leaf, cp.Variable | cp.Parameter):
            self._facts.leaves[leaf.id] = leaf
            source = Source(leaf, expression if indexed else None, None)
            return self._source(expression, source, isinstance(leaf, cp.Variable))
        if name not in VALUES:
            refuse(expression)
        return self._read_atom(expression, side, in_objective)

    def _rewritten(self, expression: Any, side: int) -> Any:
        name = name_of(expression)
        if name == "perspective":
            s, variables = expression.args[0], expression.f.variables()
            own = zip(variables, expression.args[1:] or variables, strict=True)
            return s * _substituted(expression.f, {v.id: value / s for v, value in own})
        if side != (1 if expression.is_convex() else -1):
            refuse(expression, " on this side of an inequality")
        model = None if name == "indicator" else expression.args[0]
        self._facts.implied += expression.args if model is None else model.constraints
        return cp.Constant(0) if model is None else model.objective.expr

    def _assumed_sign(self, factor: Any, side: int, other: Any) -> int:
        """The sign that is assumed for a scalar parameter that has no sign attribute and multiplies
        a convex atom."""
        if not (side and factor.is_constant() and factor.parameters()) or other.is_affine():
            return 0
        if factor.is_complex() or not (other.is_convex() or other.is_concave()):
            return 0
        sign = side if other.is_convex() else -side
        known = all(value_of(parameter) is not None for parameter in factor.parameters())
        if known and not np.all(sign * factor.value >= 0):
            return 0
        self._facts.signs.append((factor, sign))
        return sign

    def _slope(self, atom: Any, index: int, side: int) -> int:
        """1 if the atom increases with that argument, -1 if it decreases, and else 0."""
        name, argument = name_of(atom), atom.args[index]
        signed = 1 if argument.is_nonneg() else -int(argument.is_nonpos())
        if name == "power" and (p := exponent(atom)) and p > 0 and p % 2 == 0:
            return signed
        if (name == "divexpression" and index and not signed) or (name == "cumprod" and signed < 1):
            return 0
        slope = 1 if atom.is_incr(index) else -int(atom.is_decr(index))
        if not slope and name in _PRODUCTS:
            return self._assumed_sign(atom.args[1 - index], side, argument)
        return slope

    def _epigraph(self, atom: Any, side: int, in_objective: bool) -> str | None:
        if not side or side_of(atom) != side:
            return None
        name, as_cones = name_of(atom), self._facts.conic and not in_objective
        if is_smooth(atom):
            return name if (as_cones if is_quadratic(atom) else self._facts.conic) else None
        return "huber as cones" if name == "huber" and as_cones else name

    def _open_domain(self, atom: Any, epigraph: str | None) -> Domain:
        """The conditions of an atom's domain, without those that its cones or the variables' bounds
        already impose."""
        name, found = name_of(atom), Domain()
        if epigraph and name != "genlambdamax":
            return found
        for index, function in domain(atom, self._facts.dcp).items():
            argument = atom.args[index]
            leaf = argument.args[0] if name_of(argument) in ("index", "specialindex") else argument
            is_variable = isinstance(leaf, cp.Variable)
            positive = is_variable and (leaf.attributes["nonneg"] or leaf.attributes["pos"])
            if function is DEFINITE and is_variable and leaf is argument:
                self._facts.definite.add(leaf.id)
            if not (argument.is_constant() or (positive and function is POSITIVE)):
                found[index] = function
        return found

    def _read_atom(self, atom: Any, side: int, in_objective: bool) -> int:
        name, side = name_of(atom), side * (not atom.is_constant())
        epigraph = self._epigraph(atom, side, in_objective)
        product = name in (*_PRODUCTS, "divexpression") and any(a.is_constant() for a in atom.args)
        in_objective = in_objective and (product or atom.is_atom_affine())
        slopes = [side and self._slope(atom, i, side) for i in range(len(atom.args))] + [0]
        inputs = tuple(
            self._read(operand, side * slope, in_objective)
            for operand, slope in zip(operands(atom), slopes, strict=False)
        )
        # In a DCP model no atom's monotonicity depends on the sign of an epigraph variable, so the
        # sign is constrained only in other models.
        crosses = atom.is_nonpos() if side > 0 else atom.is_nonneg()
        sign = -side * bool(epigraph and crosses and not self._facts.dcp)
        own = self._open_domain(atom, epigraph)
        lifted = tuple(index for index in own if self._partial[inputs[index]])
        asymmetric = tuple(i for i in HERMITIAN.get(name, ()) if not is_hermitian(atom.args[i]))
        data = key_of(atom) if name.endswith("index") else atom.get_data()
        if epigraph == "quadform":
            data = atom.args[1]
        step = Operation(atom, inputs, None, epigraph, sign, own, lifted, asymmetric)
        return self._added(step, name, fingerprint(data), *step[1:5], tuple(own), *step[6:])
