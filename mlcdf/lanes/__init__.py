"""A small compiler for code that works on many numbers at once, one in each SIMD lane.

Three kinds of function make a simulator, all ordinary Python.

- Numba compiles those marked `@compiled`, which hold the algorithm. They make up a *kernel*, which
  takes seconds to compile and serves every problem.
- Those marked `@traced` run once, at compile time, on stand-ins for their arguments, and each
  operation on a stand-in emits an instruction. So a Python loop becomes straight machine code, and
  no source text is ever generated.
- A `@routine` is traced for one problem's *structure*, and LLVM alone compiles it in a moment. The
  kernel calls it by its address.
"""

#: Numbers in a vector: two AVX-512 registers, to hide each other's latency.
LANES = 16
