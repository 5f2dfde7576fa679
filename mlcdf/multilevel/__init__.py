"""Levels of leap paths: their steps, their pilot, and the allocation of samples."""
