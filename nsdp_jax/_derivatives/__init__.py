"""Derivatives of a solution with respect to its data, from the optimality conditions."""
