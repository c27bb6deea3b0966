"""The tests that give every result its status. `verdict.decide` applies them to a proposal.

They read the problem's functions, a point, its multipliers, the start and the tolerance, and
nothing of the method that found the point. The manual has their formulas, in docs/results.md.
"""
