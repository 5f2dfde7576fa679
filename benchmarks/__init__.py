"""Measurements of speed and of calibration. Results go to data/benchmarks/."""
