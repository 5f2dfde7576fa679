"""The chemical master equation: its states, its generator, and the solvers."""
