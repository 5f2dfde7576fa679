"""The one argument of a kernel: a C structure of numbers and of pointers to arrays."""

from collections.abc import Mapping
from functools import cache
from typing import Any, TypeAlias

import numpy as np

#: Pointers to int64 and to float64. Kernels index them.
Ints: TypeAlias = Any
Reals: TypeAlias = Any

#: The same, for arrays that do not change while a kernel runs, which saves many loads.
FixedInts: TypeAlias = Any
FixedReals: TypeAlias = Any

#: A pointer to rows of float64, each with a number for every lane.
Vectors: TypeAlias = Any


class Record:
    """A subclass lists its fields as annotations: `int`, `float` or one of the pointers above.

    Its module must postpone the evaluation of annotations, so that their names survive.
    """

    #: Not a field: what the kernel is compiled for. Traced functions can read it.
    structure: Any

    @classmethod
    @cache
    def fields(cls) -> dict[str, str]:
        """Return the name of each field's type, in order. Each takes eight bytes."""
        found: dict[str, str] = {}
        for base in reversed(cls.__mro__[: cls.__mro__.index(Record)]):
            found |= base.__annotations__
        return found

    @classmethod
    def pack(cls, values: Mapping[str, Any]) -> np.ndarray:
        """Return the structure's bytes. The caller must keep the arrays in `values` alive."""
        words = np.zeros(len(cls.fields()), dtype=np.int64)
        for place, (field, kind) in enumerate(cls.fields().items()):
            if field not in values:
                raise TypeError(f"{cls.__name__} was given no {field!r}.")
            value = values[field]
            if kind == "int":
                words[place] = value
            elif kind == "float":
                words.view(np.float64)[place] = value
            else:
                numbers = np.int64 if kind.endswith("Ints") else np.float64
                if value.dtype != numbers or not value.flags.c_contiguous:
                    raise TypeError(f"{field!r} must be a contiguous array of {numbers.__name__}.")
                words[place] = value.ctypes.data
        return words
