"""Outer methods: when to change the merit function's weights, and when to stop."""
