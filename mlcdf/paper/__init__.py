"""The methods of Wilson and Baker, "Multi-level methods and approximating distribution functions".

Read with the paper open: `mean` is its multi-level estimator, `maxent` its reconstruction from
moments, and `adaptive_maxent` and `adaptive_indicator` its two algorithms, step by step.
"""
