"""The last check on a gain: that it stabilises the systems as the user gave them.

The solver sees a copy, which is rounded to JAX's precision and, for a transfer function, reduced.
"""

from typing import Any

import jax
from jax import Array

from ..._model.problem import Audited
from ..._numerics.backend import frozen, xp
from ...tuning._systems.given import as_given, is_stable
from .inequalities import Tree, change_of_scale


class OutputFeedback(Audited):
    built: Any = None  # the builder's `args["plant"]` and `args["D22"]`
    given: Any = None  # the systems as the user gave them, if they differ from `built`

    def adapt(self, x0: Tree, args: Tree) -> Tree:
        """Rescale gamma for a replaced plant, but only if it is still the builder's own first
        value."""
        if "gamma" not in x0:
            return x0
        drive, see, speed = change_of_scale(args).T
        own = x0["gamma"] == args["first_gamma"]
        return x0 | {"gamma": x0["gamma"] * xp.where(own, xp.max(drive * see / speed), 1)}

    def tidy(self, x: Tree, args: Tree) -> Tree:
        return x if args["pattern"] is None else x | {"K": xp.where(args["pattern"], x["K"], 0)}

    def holds(self, x: Tree, args: Tree) -> Array:
        present, K = jax.tree.map(frozen, ((args["plant"], args["D22"]), x["K"]))
        discrete = args["dt"] is not None
        check = lambda systems: xp.stack([is_stable(s, K, discrete) for s in systems]).all()
        stable = check(as_given(present[0], present[1], discrete))
        shapes = lambda tree: jax.tree.map(xp.shape, tree)
        if self.given is not None and shapes(present) == shapes(self.built):
            same = jax.tree.leaves(jax.tree.map(xp.array_equal, present, self.built))
            stable = xp.where(xp.stack(same).all(), check(self.given), stable)
        return stable
