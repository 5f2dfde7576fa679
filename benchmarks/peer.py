"""Time one other simulator on one network. This runs in the peers' own environment.

It reads a request as JSON, tries each way that the peer has to run the network, and prints the
final counts and the CPU times of the fastest. Building and compiling are left out of those.
"""

import functools
import json
import logging
import operator
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator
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


def bngsim(request: dict[str, Any]) -> Ways:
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
            simulator = bngsim.Simulator(model, "ssa", codegen=None if compiled else False)
            yield f"{source}, codegen {compiled}", partial(draw, simulator, column)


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


def copasi(request: dict[str, Any]) -> Ways:
    import basico

    model = basico.load_model(request["sbml"])
    species = model.getModel().getMetabolite(request["species"])
    task = model.getTask("Time-Course")

    def draw(seeds: range) -> list[float]:
        counts = []
        for _ in seeds:
            task.processRaw(True)  # builds no DataFrame
            task.restore(True)
            counts.append(species.getValue())
        return counts

    for method in ("directMethod", "stochastic"):
        basico.run_time_course(
            request["time"], 1, method=method, max_steps=10**9, update_model=False
        )
        task.initializeRaw(0)
        yield method, draw


def gillespy2(request: dict[str, Any]) -> Ways:
    import gillespy2 as g

    model = g.Model()
    model.add_species(
        [g.Species(name, n, mode="discrete") for name, n in request["initial"].items()]
    )
    for j, reaction in enumerate(request["reactions"]):
        sides = [{n: reaction[k].count(n) for n in reaction[k]} for k in ("reactants", "products")]
        law = reaction["law"].replace("^", "**")
        model.add_reaction(g.Reaction(f"r{j}", *sides, propensity_function=law))
    model.timespan([0, request["time"]])
    solver = g.SSACSolver(model)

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


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    asked = json.load(sys.stdin)
    ways = (PEERS | {"batss": batss})[asked["peer"]](asked)
    tried = [measure(draw, asked["seconds"], asked["rounds"]) | {"way": way} for way, draw in ways]
    print(json.dumps(min(tried, key=lambda result: result["seconds"], default={})))
