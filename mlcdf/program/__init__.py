"""A model laid out for kernels, and its arithmetic as code. It knows of no one simulator."""
