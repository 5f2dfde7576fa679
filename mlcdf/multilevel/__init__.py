"""The multi-level method: levels, the allocation of samples, and the mean."""
