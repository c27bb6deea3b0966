"""The loop, and the methods that run in it."""
