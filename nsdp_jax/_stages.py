"""Cutting a traced program into stages, which compile side by side and run in turn."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from jax import Array
from jax.ad_checkpoint import checkpoint_name

from ._jaxprs import as_function, variables

_MARK = "nsdp_jax stage"


def end_stage() -> None:
    """Mark a place where the program being traced may be cut. It compiles to nothing."""
    checkpoint_name(0, _MARK)


class _Stage(NamedTuple):
    run: Any
    inputs: list[Any]
    outputs: list[Any]


def _cut(traced: Any, jit: Callable[..., Any]) -> list[_Stage]:
    groups: list[list[Any]] = [[]]
    for equation in traced.jaxpr.eqns:
        if equation.primitive.name == "name" and equation.params["name"] == _MARK:
            groups.append([])
        else:
            groups[-1].append(equation)

    stages: list[_Stage] = []
    for equations in reversed(groups):
        made = {variable for equation in equations for variable in equation.outvars}
        awaited = variables(v for stage in stages for v in stage.inputs if v in made)
        outputs = awaited if stages else traced.jaxpr.outvars
        used = variables([*(atom for equation in equations for atom in equation.invars), *outputs])
        inputs = [v for v in used if v not in made and v not in traced.jaxpr.constvars]
        run = jit(as_function(traced, inputs, equations, outputs))
        stages.append(_Stage(run, inputs, outputs))
    return stages[::-1]


def in_stages(traced: Any, jit: Callable[..., Any]) -> Callable[..., list[Array]]:
    """Compile a program that has no effects, cut wherever it called `end_stage`."""
    stages = _cut(traced, jit)
    # XLA lets go of Python's lock, so stages compile while others are lowered. The first is
    # short, and can wait.
    with ThreadPoolExecutor(len(stages)) as pool:
        for stage in stages[1:] + stages[:1]:
            pool.submit(stage.run.lower(*(v.aval for v in stage.inputs)).compile)

    def run(*arrays: Array) -> list[Array]:
        values = dict(zip(traced.jaxpr.invars, arrays, strict=True))
        for stage in stages[:-1]:
            results = stage.run(*map(values.get, stage.inputs))
            values.update(zip(stage.outputs, results, strict=True))
        return stages[-1].run(*map(values.get, stages[-1].inputs))

    return run
