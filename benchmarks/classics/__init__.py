"""Small nonlinear programs with no matrix inequality, against IPOPT."""
