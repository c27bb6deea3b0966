"""Tuning with the controller's parameters as the only unknowns, in NumPy."""
