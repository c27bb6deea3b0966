"""Tune a controller of any structure against several requirements."""

from .._tuner.requirements import H2, Hinf, Poles
from ._controllers import pid, static
from ._design import Design
from ._tune import tune

__all__ = ["H2", "Design", "Hinf", "Poles", "pid", "static", "tune"]
