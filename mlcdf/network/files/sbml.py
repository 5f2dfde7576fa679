"""From an SBML model to a `Model`: its reactions, its events and the whole."""

from itertools import combinations
from typing import Any, NamedTuple

from mlcdf.errors import ModelError, unknown_name
from mlcdf.network import clock
from mlcdf.network.expression import TIME, Expr, name, number
from mlcdf.network.files.directions import Directions
from mlcdf.network.files.mathml import identifier
from mlcdf.network.files.symbols import Symbols, id_of, listed, references
from mlcdf.network.model import Model, is_count
from mlcdf.network.parser import parse
from mlcdf.network.reaction import Event, Reaction, equation


def translate(source: Any, scale: float | None) -> tuple[Model, list[str]]:
    """Return the Model for libSBML's model, and the warnings that go with it."""
    symbols = Symbols(source, scale)
    reactions = [
        _reaction(symbols, key, each)
        for key, each in zip(symbols.laws, source.getListOfReactions(), strict=True)
    ]
    found = _events(symbols)
    events = [each.event for each in found]
    if not reactions and not events:
        raise ModelError("The model has no reactions, so there is nothing to simulate.")
    rules = {key: symbols.setting(key, value) for key, value in symbols.rules.items()}
    values = {key: symbols.setting(key, value) for key, value in symbols.values.items()}

    trees = [*rules.values(), *values.values(), *(r.law() for b in reactions for r in b.one_way())]
    trees += [parse(each) for e in events for each in (e.trigger, *e.assignments.values())]
    used = symbols.assigned.union(*(tree.names() for tree in trees))
    for key in _check_unset(symbols, used):
        del values[key]
    initial = {key: value for key, value in values.items() if key in symbols.species}
    settings = [(key, symbols.values[key], f"The initial amount of {key!r}") for key in initial]
    symbols.check_amounts(settings + [setting for each in found for setting in each.settings])
    if source.getNumConstraints():
        symbols.notes.append("The model's constraints are not checked along paths.")

    # As a rule, a value that `replace` could not carry through is out of its reach.
    rules |= {key: number(symbols.start[key]) for key in values if key in symbols.frozen & used}
    fixed = symbols.frozen | set(initial)
    title = source.getName() or source.getId()
    model = Model(
        reactions,
        initial,
        {key: value for key, value in values.items() if key not in fixed},
        events,
        rules=rules,
        boundary=[key for key in initial if key in symbols.boundary],
        species=list(initial),
        name="" if title == "__main" else title,
    )
    return model, symbols.notes


def _check_unset(symbols: Symbols, used: set[str]) -> list[str]:
    """Deal with the ids that have no value, and return those to leave out."""
    species = [key for key in symbols.unset if key in symbols.species]
    others = [key for key in symbols.unset if key not in symbols.species]
    needed = [key for key in others if key in used]
    if missing := [key for key in needed if key not in symbols.compartments]:
        raise ModelError(f"The parameter {listed(missing)} is used but has no value. Give it one.")
    if needed:
        symbols.notes.append(f"The compartment {listed(needed)} has no size, so it is taken as 1.")
    if species:
        symbols.notes.append(f"No initial amount is given for {listed(species)}, so it is 0.")
    return [key for key in others if key not in used]


def _reaction(symbols: Symbols, key: str, reaction: Any) -> Reaction:
    left: dict[str, float] = {}
    right: dict[str, float] = {}
    for position, reference in enumerate(references(reaction)):
        species = identifier(reference.getSpecies())
        if species not in symbols.species:
            raise unknown_name("species", species, symbols.species, f"reaction {key!r}")
        if species in symbols.rules and species not in symbols.boundary:
            raise ModelError(
                f"Both a rule and the reaction {key!r} change {species!r}. Make it a boundary "
                "species, or remove the rule."
            )
        side = left if position < reaction.getNumReactants() else right
        owner = f"the stoichiometry of {species!r} in reaction {key!r}"
        count = symbols.constant(symbols.stoichiometry(reference), owner)
        side[species] = side.get(species, 0) + count

    reversible = reaction.getReversible() or not reaction.isSetReversible()
    directions = Directions(
        symbols.opened[key],
        (left, right),
        reversible,
        symbols.species,
        symbols.boundary,
        symbols.compartments,
    )
    if directions.laws and not reversible:
        symbols.notes.append(
            f"The reaction {key!r} is marked irreversible, but its law is forward - backward. "
            "It is read as two reactions."
        )
    if directions.doubtful:
        symbols.notes.append(
            f"The law of reaction {key!r} holds a difference, and is read as one-way: a path "
            "fails if it turns negative. If it is a net rate, write it as two reactions."
        )
    taken, given, factor = _jumps(symbols, key, left, right)
    laws = [symbols.propensity(law * factor) for law in directions.laws or [symbols.laws[key]]]
    if directions.laws:
        return Reaction(equation(taken, given, "<->"), propensity=(laws[0], laws[1]), name=key)
    return Reaction(equation(taken, given), propensity=laws[0], name=key)


def _jumps(
    symbols: Symbols, key: str, left: dict[str, float], right: dict[str, float]
) -> tuple[dict[str, int], dict[str, int], float]:
    """Return the molecules that one firing takes and gives, and a factor for its rate."""
    net = {s: right.get(s, 0) - left.get(s, 0) for s in left | right if s not in symbols.boundary}
    conversions = {}
    for species in filter(net.get, net):
        by = symbols.species[species].getConversionFactor() or symbols.model.getConversionFactor()
        owner = f"the conversion factor of {species!r}"
        conversions[species] = symbols.constant(name(identifier(by)), owner) if by else 1.0
    jumps = {s: net[s] * conversions.get(s, 1) for s in net}
    factor = 1.0
    # One unit of extent is one firing where it can be. Elsewhere a shared factor is a change of
    # units, which belongs to the rate.
    whole = all(is_count(abs(jump)) for jump in jumps.values())
    if len(set(conversions.values())) == 1 and (symbols.scale is not None or not whole):
        jumps, factor = net, conversions.popitem()[1]
    taken, given = {}, {}
    for species in left | right:
        need, jump = left.get(species, 0), jumps.get(species, 0)
        if species in symbols.boundary:
            need = need if is_count(need) else 1
            jump = right.get(species, 0) - need if is_count(right.get(species, 0)) else 1 - need
        if not (is_count(abs(jump)) and is_count(abs(need))):
            raise ModelError(
                f"The reaction {key!r} takes {need:g} and changes by {jump:g} molecules of "
                f"{species!r}. Make its stoichiometry, times any conversion factor, whole."
            )
        if species not in symbols.rules:
            taken[species] = round(max(need, -jump, 0))
            given[species] = taken[species] + round(jump)
    return taken, given, factor


class _Found(NamedTuple):
    """An event, with what is needed to order it and to check its amounts."""

    event: Event
    priority: float | None
    instant: float | None  # the one time at which it can fire, if that is plain
    reads: set[str]  # the ids through which an event of the same instant could affect it
    settings: list[tuple[str, Expr, str]]


def _events(symbols: Symbols) -> list[_Found]:
    """Return the events that can fire, those of higher priority first."""
    found = [
        _event(symbols, id_of(each) or f"event{position}", each)
        for position, each in enumerate(symbols.model.getListOfEvents(), 1)
        if each.isSetTrigger() and each.getTrigger().isSetMath()
    ]
    ranked = sorted((f for f in found if f.priority is not None), key=lambda f: -(f.priority or 0))
    for a, b in combinations(ranked, 2):
        apart = a.instant is not None and b.instant is not None and a.instant != b.instant
        if a.priority == b.priority and not apart:
            first, second = a.event.assignments, b.event.assignments
            clash = {key for key in first if second.get(key, first[key]) != first[key]}
            if clash := clash | (a.reads & set(second)) | (b.reads & set(first)):
                raise ModelError(
                    f"The {a.event.label} and the {b.event.label} have the same priority and "
                    f"share {listed(sorted(clash))}. SBML would order them at random, which is "
                    "not simulated. Give them different priorities."
                )
    return ranked + [each for each in found if each.priority is None]


def _event(symbols: Symbols, key: str, event: Any) -> _Found:
    def read(element: Any, part: str) -> Expr:
        expr = symbols.math.read(element, owner := f"the {part} of event {key!r}")
        symbols.at_start(expr, owner)  # checks the ids
        symbols.math.count(symbols.write_out(expr))
        return expr

    if event.isSetDelay() and event.getDelay().isSetMath():
        delay = read(event.getDelay(), "delay")
        if symbols.varies(delay) or symbols.constant(delay, "a delay") != 0:
            raise ModelError(
                f"The event {key!r} has a delay, which is not simulated. If its trigger is a "
                "time, add the delay to that."
            )
    priority = None
    if event.isSetPriority() and event.getPriority().isSetMath():
        formula = read(event.getPriority(), "priority")
        if symbols.model.getNumEvents() > 1:
            priority = symbols.constant(formula, f"the priority of event {key!r}")

    values: dict[str, Expr] = {}
    for each in event.getListOfEventAssignments():
        target = identifier(each.getVariable())
        if target in symbols.rules or target in values:
            raise ModelError(f"The event {key!r} sets {target!r}, which is set already.")
        if target not in symbols.values:
            raise unknown_name("variable", target, symbols.values, f"event {key!r}")
        if each.isSetMath():
            values[target] = read(each, f"assignment to {target!r}")
    for target in values:
        if resized := (symbols.reads(name(target)) - {target}) & set(values):
            raise ModelError(
                f"The event {key!r} sets both the concentration of {target!r} and, through "
                f"{listed(sorted(resized))}, the size of its compartment. Simulators differ on "
                "the result: set the amount instead, with hasOnlySubstanceUnits."
            )

    trigger = event.getTrigger()
    test = read(trigger, "trigger")
    # `time > 0` is false at 0 and turns true at once, whatever its value before the start.
    now, soon = (symbols.at_start(test, key, time) for time in (0, clock.just_after(0)))
    result = Event(
        symbols.in_counts(test),
        {target: symbols.setting(target, value) for target, value in values.items()},
        key,
        at_start=(trigger.isSetInitialValue() and not trigger.getInitialValue())
        or (not now and bool(soon)),
        persistent=trigger.getPersistent() or not trigger.isSetPersistent(),
        values_at_trigger=event.getUseValuesFromTriggerTime()
        or not event.isSetUseValuesFromTriggerTime(),
    )
    watched = [] if result.persistent else [test]
    watched += [] if result.values_at_trigger else values.values()
    instant = None
    if test.op in (">", ">=", "==") and test.args[0] == TIME and not symbols.varies(test.args[1]):
        instant = max(symbols.at_start(test.args[1], key), 0)
    settings = [
        (target, value, f"The amount that event {key!r} gives {target!r}")
        for target, value in values.items()
        if target in symbols.species and not symbols.varies(symbols.amount_of(target, value))
    ]
    return _Found(result, priority, instant, set().union(*map(symbols.reads, watched)), settings)
