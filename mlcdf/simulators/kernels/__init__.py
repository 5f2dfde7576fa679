"""The simulation algorithms. This package is imported only when a kernel must be compiled.

Two kinds of function live here, both ordinary Python. Numba compiles those marked `@compiled`,
which hold the loops. Those marked `@traced` run once, at compile time, on stand-ins for their
arguments, and each operation on a stand-in emits an instruction. So a Python loop over a
model's reactions becomes straight machine code, and no source text is ever generated.
"""
