"""The primal-dual interior method for convex problems with affine constraints and a quadratic f."""
