"""A result: its classes, the gap between two, its test of fit, its view and its file format."""
