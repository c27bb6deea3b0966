"""A CVXPY model as a `Problem`, a start and `args`."""

import collections
import functools
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import Problem, Solution, Symmetric, compiler_options
from ._atoms import VALUES, name_of
from ._constraints import FORMS
from ._epigraphs import EPIGRAPHS, side_of
from ._groups import ReadingGroup, Values
from ._reading import REWRITTEN, ModelFacts, Reading
from ._start import away_from_zero
from ._statement import KINDS
from ._variables import Unknown, value_of

# The key of x for the variables that stand for atoms.
AUXILIARY = "_auxiliary"

Tree = dict[str, Any]


def _is_cone_program(model: Any) -> bool:
    """Whether a DCP model needs no exponential or power cone."""
    pending, seen = [model.objective.expr, *model.constraints], set()
    while pending:
        if id(item := pending.pop()) in seen:
            continue
        seen.add(id(item))
        name = name_of(item)
        if name in FORMS and not FORMS[name].conic:
            return False
        if name in VALUES and not (item.is_constant() or item.is_atom_affine()):
            product = name in ("mulexpression", "multiply", "divexpression")
            if not (product or (name in EPIGRAPHS and side_of(item))):
                return False
        pending += [] if name in REWRITTEN else item.args
    return True


def _terms(expression: Any, sign: int) -> list[Any]:
    """The terms of a sum, each with its sign."""
    name, terms = name_of(expression), []
    if name not in ("addexpression", "negexpression"):
        return [expression if sign > 0 else -expression]
    for term in expression.args:
        terms += _terms(term, -sign if name == "negexpression" else sign)
    return terms


def _grouped(readings: list[tuple[str, Reading]]) -> list[ReadingGroup]:
    alike = collections.defaultdict(list)
    for name, reading in readings:
        alike[reading.key].append((name, reading))
    return [
        ReadingGroup(members[0][0], [reading for _, reading in members])
        for members in alike.values()
    ]


def _by_name(leaves: list[Any]) -> dict[str, Any]:
    """The leaves by their names. One whose name is already taken gets its id appended."""
    counts = collections.Counter([AUXILIARY, *(leaf.name() for leaf in leaves)])
    return {leaf.name() + f"_{leaf.id}" * (counts[leaf.name()] > 1): leaf for leaf in leaves}


class Conversion:
    """A converted model. It holds no reference to the model, and no value of a variable or a
    parameter."""

    def __init__(self, model: Any) -> None:
        if not isinstance(model, cp.Problem):
            raise TypeError(f"Expected a `cvxpy.Problem`, not {type(model).__name__}.")
        self.dcp = bool(model.is_dcp())
        self.sign = 1 if isinstance(model.objective, cp.Minimize) else -1
        facts = ModelFacts(self.dcp, self.dcp and _is_cone_program(model))
        facts.leaves = {leaf.id: leaf for leaf in model.variables() + model.parameters()}
        readings = self._read(model, facts)
        self._groups, self._signs = _grouped(readings), facts.signs
        self._sign_groups = [
            ReadingGroup("", [Reading(facts, cp.min(s * e))]) for e, s in facts.signs
        ]

        leaves = list(facts.leaves.values())
        variables = _by_name([leaf for leaf in leaves if isinstance(leaf, cp.Variable)])
        self.unknowns = {name: Unknown(variable) for name, variable in variables.items()}
        self.parameters = _by_name([leaf for leaf in leaves if isinstance(leaf, cp.Parameter)])
        if not self.unknowns:
            raise ValueError("The model has no variables.")
        random, positive = away_from_zero([reading for _, reading in readings])
        rng = np.random.default_rng(0)
        self._defaults = {
            name: self.unknowns[name].default(
                v.id in random and not self.dcp, v.id in positive, rng
            )
            for name, v in variables.items()
        }
        self.problem = self._stated()

    def _read(self, model: Any, facts: ModelFacts) -> list[tuple[str, Reading]]:
        readings = []
        for index, term in enumerate(_terms(model.objective.expr, self.sign)):
            readings.append((f"objective[{index}]", Reading(facts, term)))
        for index, constraint in enumerate(model.constraints):
            name = getattr(constraint, "label", None) or "constraints"
            readings.append((f"{name}[{index}]", Reading(facts, constraint)))
        for index, constraint in enumerate(facts.implied):  # reading one can add more to this list
            readings.append((f"implied[{index}]", Reading(facts, constraint)))
        for name, leaf in _by_name(list(facts.leaves.values())).items():
            own = Unknown(leaf).constraints if isinstance(leaf, cp.Variable) else []
            for index, constraint in enumerate(own):
                if not (index == 0 and leaf.attributes["PSD"] and leaf.id in facts.definite):
                    readings.append((f"attributes of {name}[{index}]", Reading(facts, constraint)))
        return readings

    def _values(self, x: Tree, args: Tree) -> Values:
        values = {u.variable.id: u.whole(x[name]) for name, u in self.unknowns.items()}
        return values | {p.id: jnp.asarray(args[name]) for name, p in self.parameters.items()}

    def _first_pass(self, x: Tree, args: Tree) -> dict[str, Any]:
        unwrap = lambda leaf: leaf.value if isinstance(leaf, Symmetric) else leaf
        values = self._values({name: jnp.asarray(unwrap(leaf)) for name, leaf in x.items()}, args)
        return {group.name: group.evaluate(values, None) for group in self._groups}

    def _stated(self) -> Problem:
        args = {
            name: np.ones(p.shape, complex if p.is_complex() else float)
            for name, p in self.parameters.items()
        }
        shapes = jax.eval_shape(self._first_pass, self.variables(use_values=False), args)
        self._with_variables = [name for name, found in shapes.items() if found.starts]

        def evaluated(wanted: Any, x: Tree, args: Tree) -> dict[str, Any]:
            values, own = self._values(x, args), x.get(AUXILIARY, {})
            chosen = (group for group in self._groups if wanted(shapes[group.name]))
            return {group.name: group.evaluate(values, own.get(group.name, [])) for group in chosen}

        def objective(x: Tree, args: Tree) -> Array:
            terms = evaluated(lambda found: found.value is not None, x, args).values()
            total = functools.reduce(jnp.add, (jnp.sum(term.value) for term in terms))
            return total + jnp.where(self.signs_hold(args), 0, jnp.nan) if self._signs else total

        def constraints(kind: str) -> Any:
            def function(x: Tree, args: Tree) -> Tree:
                found = evaluated(lambda found: found.stated[kind], x, args)
                return {name: each.stated[kind] for name, each in found.items()}

            return function if any(found.stated[kind] for found in shapes.values()) else None

        bounds = {name: unknown.bounds for name, unknown in self.unknowns.items()}
        bounds = {
            name: pair for name, pair in bounds.items() if any(np.isfinite(s).any() for s in pair)
        }
        return Problem(
            objective, **{kind: constraints(kind) for kind in KINDS}, bounds=bounds or None
        )

    def signs_hold(self, args: Tree) -> Array:
        """Whether each plain parameter that multiplies an atom has the sign that was assumed."""
        values = {p.id: jnp.asarray(args[name]) for name, p in self.parameters.items()}
        return jnp.all(jnp.array([g.evaluate(values, []).value >= 0 for g in self._sign_groups]))

    @property
    def assumed_signs(self) -> str:
        return ", ".join(f"{e} {'>=' if sign > 0 else '<='} 0" for e, sign in self._signs)

    @property
    def is_current(self) -> bool:
        """`signs_hold`, for the parameters' present values."""
        return all(np.all(sign * factor.value >= 0) for factor, sign in self._signs)

    def args(self) -> Tree:
        """The parameters' present values."""
        found = {name: value_of(parameter) for name, parameter in self.parameters.items()}
        if missing := [name for name, value in found.items() if value is None]:
            raise cp.error.ParameterError(f"These parameters have no value: {', '.join(missing)}.")
        return found

    def variables(self, use_values: bool = True) -> Tree:
        """The start of the model's own variables."""
        found = {
            name: value_of(u.variable) if use_values else None for name, u in self.unknowns.items()
        }
        chosen = lambda name: self._defaults[name] if found[name] is None else found[name]
        return {name: unknown.leaf(chosen(name)) for name, unknown in self.unknowns.items()}

    def auxiliary(self, variables: Tree, args: Tree) -> Tree:
        """The start of the variables that stand for atoms, which fits that of the model's own."""
        found = self._first_pass(variables, jax.lax.stop_gradient(args))
        return {name: found[name].starts for name in self._with_variables}

    @functools.cached_property
    def _quick_auxiliary(self) -> Any:
        return jax.jit(self.auxiliary, compiler_options=compiler_options())

    def start(self, variables: Tree, args: Tree, auxiliary: Any = None) -> Tree:
        """The whole x0. `auxiliary` may be a compiled form of that method, for use under JAX's
        transformations."""
        if not self._with_variables:
            return variables
        return variables | {AUXILIARY: (auxiliary or self._quick_auxiliary)(variables, args)}

    def duals(self, solution: Solution) -> dict[int, list[Any]]:
        """By each constraint's id, a value for each of its dual variables."""
        found, both = {}, jax.tree.map(np.asarray, (solution.constraints, solution.multipliers))
        for group in self._groups:
            part = lambda whole, name=group.name: {
                k: (getattr(whole, k) or {}).get(name, []) for k in KINDS
            }
            values, multipliers = map(part, both)
            for index, reading in enumerate(group.readings):
                if reading.form is not None:
                    own = group.member(values, index), group.member(multipliers, index)
                    found[reading.item.id] = reading.form.duals(reading.item, *own)
        return found


def convert(model: Any) -> tuple[Problem, Tree, Tree]:
    """`(problem, x0, args)`, for `solve`, `multistart` and the rest.

    `x0` and `args` are dicts by the names of the variables and parameters, whose values they hold.
    `x0["_auxiliary"]` has the variables that stand for atoms with kinks. The objective of a
    `Maximize` is negated.

    ```python
    import cvxpy as cp

    from nsdp_jax import cvx

    x = cp.Variable(2, name="x")
    sol = nsdp.solve(*cvx.convert(cp.Problem(cp.Maximize(x[0] * x[1]), [cp.norm1(x) <= 2])))
    assert abs(sol.objective + 1) < 1e-3 and sol.x["x"].shape == (2,)
    ```
    """
    conversion = Conversion(model)
    args = conversion.args()
    return (
        conversion.problem,
        conversion.start(conversion.variables(), args, jax.jit(conversion.auxiliary)),
        args,
    )
