"""Linear algebra and JAX helpers. Nothing here knows of problems."""
