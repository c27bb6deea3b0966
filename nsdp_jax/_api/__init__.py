"""What users call: checking input, tracing a solve, and presenting its result."""
