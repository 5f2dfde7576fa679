"""What a model keeps of its file's units and names."""

from __future__ import annotations

from dataclasses import dataclass, field

#: The seconds in each unit of time that has a name.
SECONDS = {"millisecond": 1e-3, "second": 1, "minute": 60, "hour": 3600, "day": 86_400}
SECONDS |= {"week": 604_800, "year": 31_536_000}


@dataclass(frozen=True)
class Units:
    """The defaults are those of a model that was written in Python.

    Attributes
    ----------
    scale
        The molecules in one unit of the file's amounts.
    time
        The name of its unit of time, if it states one.
    compartments
        The name of the size of each species' compartment.
    names
        The descriptive name of each species that has one besides its id.
    """

    scale: float = 1.0
    time: str = ""
    compartments: dict[str, str] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
