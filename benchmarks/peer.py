"""Time one other simulator on one network. This runs in the peers' own environment.

It reads a request as JSON, tries each way that the peer has to run the network, and prints the
final counts and the CPU times of the fastest. Building and compiling are left out of those.
The linear noise approximation draws no paths, so it prints a mean and a variance instead.
"""

import functools
import json
import logging
import operator
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

#: Draws the paths with a range of seeds, and returns the final count of the species in each.
Draw = Callable[[range], list[float]]
Ways = Iterator[tuple[str, Draw]]


def rebop(request: dict[str, Any]) -> Ways:
    import rebop

    system = rebop.Gillespie()
    for reaction in request["reactions"]:
        system.add_reaction(reaction["rate"], reaction["reactants"], reaction["products"])
    inner, name = system.gillespie, request["species"]  # the Rust object builds no xarray
    inner.set_init(request["initial"])

    def draw(sparse: bool, seeds: range) -> list[float]:
        run = partial(inner.run, request["time"], 1, params={}, sparse=sparse, var_names=[name])
        return [run(seed=seed)[1][name][-1] for seed in seeds]

    yield "dense", partial(draw, False)
    yield "sparse", partial(draw, True)


def bngsim(request: dict[str, Any], method: str = "ssa", **settings: Any) -> Ways:
    import bngsim

    # Only a model that it knows for mass action gets its compiled propensities.
    models = {"SBML": bngsim.Model.from_sbml(request["sbml"])}
    if request["net"]:
        models["net file"] = bngsim.Model.from_net(request["net"])

    def draw(simulator: Any, column: int, seeds: range) -> list[float]:
        results = simulator.run_replicates(len(seeds), (0, request["time"]), 2, seed=seeds.start)
        return [result.species[-1, column] for result in results]

    for source, model in models.items():
        column = list(request["initial"]).index(request["species"])
        for compiled in (True, False):
            codegen = None if compiled else False
            simulator = bngsim.Simulator(model, method, codegen=codegen, **settings)
            yield f"{source}, codegen {compiled}", partial(draw, simulator, column)


def partial_scaling(request: dict[str, Any]) -> Ways:
    # The population has no default. Of those that bngsim calls typical, 100 is the fastest.
    ways = dict(bngsim(request, "psa", poplevel=100))
    way = f"{'net file' if request['net'] else 'SBML'}, codegen True"
    yield way, ways[way]


def libroadrunner(request: dict[str, Any]) -> Ways:
    import roadrunner

    runner = roadrunner.RoadRunner(request["sbml"])
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size = False

    def draw(seeds: range) -> list[float]:
        runner.integrator.seed, counts = seeds.start, []
        for _ in seeds:
            runner.reset()
            counts.append(runner.simulate(0, request["time"], 2, [request["species"]])[-1, 0])
        return counts

    yield "gillespie", draw


def copasi(
    request: dict[str, Any], methods: Sequence[str] = ("directMethod", "stochastic")
) -> Ways:
    import basico

    model = basico.load_model(request["sbml"])
    species = model.getModel().getMetabolite(request["species"])
    task = model.getTask("Time-Course")

    def draw(seeds: range) -> list[float]:
        counts = []
        for _ in seeds:
            if not task.processRaw(True):  # builds no DataFrame
                raise RuntimeError(" ".join(basico.get_copasi_messages(0).split()))
            task.restore(True)
            counts.append(species.getValue())
        return counts

    for method in methods:
        basico.run_time_course(
            request["time"], 1, method=method, max_steps=10**9, update_model=False
        )
        task.initializeRaw(0)
        yield method, draw


def gillespy2(request: dict[str, Any], solver_name: str = "SSACSolver", steps: int = 1) -> Ways:
    import gillespy2 as g

    model = g.Model()
    model.add_species(
        [g.Species(name, n, mode="discrete") for name, n in request["initial"].items()]
    )
    for j, reaction in enumerate(request["reactions"]):
        sides = [{n: reaction[k].count(n) for n in reaction[k]} for k in ("reactants", "products")]
        law = reaction["law"].replace("^", "**")
        model.add_reaction(g.Reaction(f"r{j}", *sides, propensity_function=law))
    model.timespan([request["time"] * k / steps for k in range(steps + 1)])
    solver = getattr(g, solver_name)(model)

    def draw(seeds: range) -> list[float]:
        results = solver.run(number_of_trajectories=len(seeds), seed=seeds.start)
        return [path[request["species"]][-1] for path in results]

    yield "C++", draw


def batss(request: dict[str, Any]) -> Ways:
    import batss

    if not request["net"]:
        return  # it takes mass action alone
    species = {name: batss.Specie(name) for name in request["initial"]}

    def side(names: list[str]) -> Any:
        return functools.reduce(operator.add, [species[name] for name in names]) if names else None

    reactions = []
    for reaction in request["reactions"]:
        left, right = reaction["reactants"], reaction["products"]
        reactions.append((side(left) >> side(right)).k(reaction["rate"]))
    initial = {species[name]: count for name, count in request["initial"].items()}

    def draw(seeds: range) -> list[float]:
        counts = []
        for seed in seeds:
            simulation = batss.Simulation(initial, reactions, volume=1, seed=seed)
            simulation.run(request["time"], request["time"], request["time"], timer=False)
            counts.append(simulation.config_dict.get(species[request["species"]], 0))
        return counts

    yield "batches", draw


PEERS = {peer.__name__: peer for peer in (rebop, bngsim, libroadrunner, copasi, gillespy2)}

#: The approximate simulators, whose accuracy is left at its default where there is one.
APPROXIMATE: dict[str, Callable[[dict[str, Any]], Ways]] = {
    "COPASI, adaptive SSA and tau-leap": partial(copasi, methods=["adaptivesa"]),
    "COPASI, tau-leap": partial(copasi, methods=["tauleap"]),
    # While no reactant is present it leaps to the next output time, so it needs many of those.
    "GillesPy2, tau-leap": partial(gillespy2, solver_name="TauLeapingCSolver", steps=100),
    "bngsim, partial scaling": partial_scaling,
}
LINEAR_NOISE = "COPASI, linear noise"


def _clock() -> float:
    times = os.times()  # GillesPy2 works in a child process
    return time.process_time() + times.children_user + times.children_system


def measure(draw: Draw, seconds: float, count: int) -> dict[str, Any]:
    """Return some rounds of about so many seconds: their median time a path, and their counts."""
    rounds: list[float] = []
    counts: list[float] = []
    paths = first = 1
    while len(rounds) < count:
        start = _clock()
        found = draw(range(first, first + paths))
        spent, first = _clock() - start, first + paths
        if rounds or (spent > seconds / 2 and (first > 2 or count == 1)):
            rounds.append(spent / paths)
            counts += map(float, found)
        else:
            paths = max(min(10 * paths, round(paths * seconds / max(spent, 1e-3))), 4)
    return {"seconds": statistics.median(rounds), "counts": counts}


def fastest(request: dict[str, Any]) -> dict[str, Any]:
    """Return what `measure` finds for a simulator's fastest way, or nothing if it has no way."""
    ways = (PEERS | APPROXIMATE | {"batss": batss})[request["peer"]](request)
    budget = request["seconds"], request["rounds"]
    tried = [measure(draw, *budget) | {"way": way} for way, draw in ways]
    return min(tried, key=lambda result: result["seconds"], default={})


def linear_noise(request: dict[str, Any]) -> dict[str, Any]:
    """Return the mean and variance that COPASI finds at the steady state, and its CPU time."""
    import basico

    model, name = basico.load_model(request["sbml"]), request["species"]
    start = _clock()
    status, covariance, *_ = basico.run_lna(return_results=True)
    seconds = _clock() - start
    if "No LNA" in status:
        raise RuntimeError(status)
    basico.run_steadystate()
    mean = model.getModel().getMetabolite(name).getValue()
    return {"seconds": seconds, "mean": mean, "variance": covariance.loc[name, name]}


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    asked = json.load(sys.stdin)
    print(json.dumps(linear_noise(asked) if asked["peer"] == LINEAR_NOISE else fastest(asked)))
