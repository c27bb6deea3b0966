"""Cutting a traced program into stages, which compile side by side and run in turn."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core

_MARK = "nsdp_jax stage"


def end_stage() -> None:
    """Mark a place where the program being traced may be cut. It compiles to nothing."""
    checkpoint_name(0, _MARK)


class _Stage(NamedTuple):
    run: Any
    inputs: list[Any]
    outputs: list[Any]
    size: int


def _size(jaxpr: Any) -> int:
    return len(jaxpr.eqns) + sum(map(_size, core.subjaxprs(jaxpr)))


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _cut(traced: Any, jit: Callable[..., Any]) -> list[_Stage]:
    jaxpr, constants = traced.jaxpr, dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))
    groups: list[list[Any]] = [[]]
    for equation in jaxpr.eqns:
        if equation.primitive.name == "name" and equation.params["name"] == _MARK:
            groups.append([])
        else:
            groups[-1].append(equation)

    stages, outputs, names = [], jaxpr.outvars, jaxpr.debug_info.with_unknown_names()
    passed: list[Any] = []
    for equations in reversed(groups):
        made = {variable for equation in equations for variable in equation.outvars}
        if stages:
            outputs = [variable for variable in passed if variable in made]
        used = _variables([*(atom for equation in equations for atom in equation.invars), *outputs])
        taken = [variable for variable in dict.fromkeys(used) if variable not in made]
        own = [variable for variable in taken if variable in constants]
        inputs = [variable for variable in taken if variable not in constants]
        passed = list(dict.fromkeys(passed + inputs))
        part = core.Jaxpr(own, inputs, outputs, equations, debug_info=names)
        function = core.jaxpr_as_fun(core.ClosedJaxpr(part, [constants[v] for v in own]))
        stages.append(_Stage(jit(function), inputs, outputs, _size(part)))
    return stages[::-1]


def in_stages(traced: Any, jit: Callable[..., Any]) -> Callable[..., list[Array]]:
    """Compile a program that has no effects, cut wherever it called `end_stage`."""
    stages = _cut(traced, jit)
    # XLA lets go of Python's lock, so the longest stage compiles while the rest are lowered.
    with ThreadPoolExecutor(len(stages)) as pool:
        for stage in sorted(stages, key=lambda stage: -stage.size):
            pool.submit(stage.run.lower(*(v.aval for v in stage.inputs)).compile)

    def run(*arrays: Array) -> list[Array]:
        values = dict(zip(traced.jaxpr.invars, arrays, strict=True))
        for stage in stages[:-1]:
            results = stage.run(*map(values.get, stage.inputs))
            values.update(zip(stage.outputs, results, strict=True))
        return stages[-1].run(*map(values.get, stages[-1].inputs))

    return run
