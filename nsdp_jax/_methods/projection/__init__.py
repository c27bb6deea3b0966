"""Problems that ask for the nearest point of a cone, solved through their equations' multipliers.

Where the objective is a squared distance, and G(x) carries that distance over to the Frobenius
norm, the Lagrangian can be minimised over x and maximised over Z in closed form. That leaves a
smooth concave problem in y alone (Qi and Sun, 2006, for correlation matrices).
"""
