"""A small compiler for code that works on many numbers at once, one in each SIMD lane.

Two kinds of function make a kernel, both ordinary Python. Numba compiles those marked
`@compiled`, which hold the loops. Those marked `@traced` run once, at compile time, on stand-ins
for their arguments, and each operation on a stand-in emits an instruction. So a Python loop
becomes straight machine code, and no source text is ever generated.
"""

#: Numbers in a vector: two AVX-512 registers, to hide each other's latency.
LANES = 16
