"""Our multi-level estimator of a CDF: mapped levels, smoothing where it is safe, and a band."""
