"""What a builder returns."""

from typing import NamedTuple

from jaxtyping import PyTree

from .. import Problem


class Instance(NamedTuple):
    """A problem, a start for it, and its data."""

    problem: Problem
    x0: PyTree
    args: PyTree
