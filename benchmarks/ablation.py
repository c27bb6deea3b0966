"""The effect of each safeguard of the default method: the problem sets, with one rule switched off.

A rule is a function of the solver's. It is switched off by putting another in its place, which
works because stepped solves compile nothing of the method. The held-out sets are left out.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import nsdp_jax as nsdp
from nsdp_jax import problems

from . import bilinear, data, judge, reliability, sparse_problems, synthesis
from .applications import table as applications
from .classics import problems as classic_problems
from .classics import table as classics
from .harness import Row, Settings

_MOST_STEPS = 400
_RULES = "nsdp_jax._methods.outer.rules."
_never, _first = lambda *_: np.False_, lambda first, *_: first
# For each rule, what takes its place.
SWITCHES: dict[str, Any] = {
    "nsdp_jax._methods.choice.may_need_phase_one": _never,
    "nsdp_jax._methods.phase_one.stage.SCALES": (1.0,),
    "nsdp_jax._methods.phase_one.metric.is_definite": lambda stack: np.zeros(len(stack), bool),
    _RULES + "feasibility_first": lambda _: 1.0,
    _RULES + "is_slow": _never,
    _RULES + "is_jammed": _never,
    _RULES + "is_returning": _never,
    _RULES + "violation_dominates": _never,
    _RULES + "superlinear_reduction": lambda last, _: 0 * last + 5,
    _RULES + "limited_by_tolerance": _first,
    _RULES + "limited_by_duality_gap": _first,
    _RULES + "waits_for_stationarity": _never,
    _RULES + "least_width": lambda mu, _: 0 * mu,
    _RULES + "width_towards_entry": _first,
    _RULES + "diverged_in_cones_alone": _never,
    _RULES + "shifts_equations": lambda *_: np.True_,
    _RULES + "size_for_equations": lambda review: review.found.scales.objective,
    _RULES + "first_equation_weight": _first,
    _RULES + "reach_of_curved_matrices": lambda *_: 1.0,
    _RULES + "renews_congruence": _never,
    _RULES + "lagrangian_at_start": lambda *_: np.inf,
    _RULES + "ends_above": _never,
    _RULES + "damping_strength": lambda _: 0.0,
    "nsdp_jax._methods.inner.factored.tracks_curvature": _never,
    "nsdp_jax._methods.inner.corrections.needs_second_order_correction": _never,
}


class Trial(NamedTuple):
    instance: Any
    is_solved: Callable[[nsdp.Solution], bool]


def _applications(settings: Settings) -> Iterator[Trial]:
    for family in applications.tuned_families(settings).values():
        for case in map(family, applications.SEEDS):
            solved = lambda sol, case=case: (
                case.verdict(jax.tree.map(np.asarray, sol.x), sol.status) == "solved"
            )
            yield Trial(case[:3], solved)


def _classics(_: Settings) -> Iterator[Trial]:
    for case in (classic_problems.PROBLEMS[name] for name in classic_problems.TUNED):
        solved = lambda sol, case=case: (
            bool(sol.success) and classics.is_kkt_point(case, np.asarray(sol.x))
        )
        yield Trial(classics.instance(case), solved)


def _bilinear(_: Settings) -> Iterator[Trial]:
    for family in bilinear.TUNED:
        for draw in (family(np.random.default_rng(seed)) for seed in range(4)):
            yield Trial(draw[:3], functools.partial(_is_best, draw))


def _textbook(settings: Settings) -> Iterator[Trial]:
    """The plants of up to 4 states, from K = 0. Many have no minimum, so `acceptable` counts."""
    for _, plant, known in reliability.plants(settings, "hinf"):

        def solved(sol: nsdp.Solution, plant: Any = plant, known: Any = known) -> bool:
            near = judge.hinf_norm(plant, np.asarray(sol.x["K"])) <= 1.01 * known["hinf"]["value"]
            return near and sol.status in reliability.RETURNED

        if len(plant[0]) <= 4:
            yield Trial(data.textbook(plant, None), solved)


def _builders(_: Settings) -> Iterator[Trial]:
    for build in problems.hinf_output_feedback, problems.h2_output_feedback:
        for seed in range(3):
            yield Trial(build(synthesis.random_plant(seed, 2), 1, 1, order=2), _is_successful)


def _sparse(_: Settings) -> Iterator[Trial]:
    cases: Any = *sparse_problems.CASES.values(), sparse_problems.OTHERS["convoy"]
    for make, size in (case[:2] for case in cases):
        yield Trial(make(size).instance, _is_successful)


def _is_best(draw: bilinear.Draw, sol: nsdp.Solution) -> bool:
    return bilinear.word_for(draw, sol) == "solved"


def _is_successful(sol: nsdp.Solution) -> bool:
    return bool(sol.success)


SETS = _applications, _classics, _bilinear, _textbook, _builders, _sparse


def _score(trials: list[Trial]) -> str:
    """How many are solved, and the geometric mean of their steps."""
    solve = functools.partial(nsdp.solve, throw=False, compiled=False, max_steps=_MOST_STEPS)
    ends = [solve(*trial.instance) for trial in trials]
    steps = np.exp(np.mean([np.log(max(int(sol.stats.inner_steps), 1)) for sol in ends]))
    return f"{sum(t.is_solved(sol) for t, sol in zip(trials, ends, strict=True))} ({steps:.0f})"


def rows(settings: Settings) -> Iterator[Row]:
    sets = {make.__name__[1:]: list(make(dataclasses.replace(settings, only=()))) for make in SETS}
    paths = {path.rpartition(".")[2]: path for path in SWITCHES}
    for name in settings.chosen(["nothing", *paths]):
        with (
            mock.patch(paths[name], SWITCHES[paths[name]])
            if name in paths
            else contextlib.nullcontext()
        ):
            yield {"without": name, **{f"{k} of {len(v)}": _score(v) for k, v in sets.items()}}
