"""What a file's unit of amount says about the number of molecules."""

import math
from typing import Any

from mlcdf.network.files.document import require
from mlcdf.network.model import MAX_COUNT

AVOGADRO = 6.02214076e23

_MOLECULES = {"mole": AVOGADRO, "avogadro": AVOGADRO, "item": 1.0, "dimensionless": 1.0}
_PREFIXES = {0: "", -3: "milli", -6: "micro", -9: "nano", -12: "pico", -15: "femto"}


def declared_unit(model: Any, species: Any) -> tuple[str, float] | None:
    """Return the name of a species' unit and the molecules in one (or NaN), if it has a unit."""
    unit = species.getSubstanceUnits() or model.getSubstanceUnits() or "substance"
    definition = model.getUnitDefinition(unit)
    if definition is None:
        return None if unit == "substance" else (unit, _MOLECULES.get(unit, math.nan))
    libsbml = require("libsbml")
    label = libsbml.UnitDefinition.printUnits(definition, True)
    molecules = 1.0
    for part in definition.getListOfUnits():
        kind = libsbml.UnitKind_toString(part.getKind())
        multiplier, exponent = part.getMultiplier(), part.getExponentAsDouble()
        power = part.getScale() if abs(part.getScale()) < 300 else 0  # unset is the largest int
        molecules *= _MOLECULES.get(kind, math.nan) * 10.0**power
        molecules *= 1 if math.isnan(multiplier) else multiplier
        if exponent != 1 and not math.isnan(exponent) and kind != "dimensionless":
            molecules = math.nan
    for power, prefix in _PREFIXES.items():
        if math.isclose(molecules, AVOGADRO * 10.0**power):
            label = f"{prefix}mole"
    return label, molecules


def advice(model: Any, species: Any, largest: float) -> str:
    """Say which `scale` the units imply, given the largest initial amount."""
    default = ("mole, by default", AVOGADRO) if model.getLevel() == 2 else ("not given", math.nan)
    label, molecules = declared_unit(model, species) or default
    if not molecules > 0:
        return f"Its unit of amount is {label}. Pass scale=, the number of molecules in one unit."
    text = f"The file's unit of amount ({label}) implies scale={molecules:.9g} molecules per unit."
    if molecules * largest > 1e9:
        verdict = "only adaptive leaps can simulate in reasonable time. Pass that scale, or"
        if molecules * largest > MAX_COUNT:
            verdict = "cannot be held. Pass"
        return (
            f"{text} That gives counts up to {molecules * largest:.2g}, which {verdict} a "
            "smaller scale, which stands for a smaller volume."
        )
    return f"{text} Pass that to read_model, and amounts are rounded to whole molecules."
