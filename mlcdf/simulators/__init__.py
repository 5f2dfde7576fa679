"""The algorithms that draw paths, a file each, and the model laid out for them."""
