"""Sparse derivatives and a sparse LDL' factor, for a solve that Python steps."""
