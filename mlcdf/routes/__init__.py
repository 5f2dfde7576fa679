"""Ways to a distribution with a stated error, a file or a folder each. `auto` chooses one."""
