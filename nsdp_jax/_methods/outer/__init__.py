"""Outer methods: when a subproblem has ended, and which one comes next."""
