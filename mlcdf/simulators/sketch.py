"""A rough look at a network with nothing compiled: a few paths of crude leaps, in NumPy."""

import math

import numpy as np

from mlcdf import work
from mlcdf.network.expression import apply
from mlcdf.program.program import Program
from mlcdf.simulators.scheme import EXACT
from mlcdf.simulators.scout import Scout

#: The paths, and the share of a species that one leap may make or use up. That is still stable.
_PATHS, _TURNOVER = 32, 0.5

#: A leap's mean firings stay below this, where NumPy can draw them.
_MOST_FIRINGS = 1e15


def sketch(program: Program, time: float, budget: float) -> Scout:
    """Follow an autonomous model as far as a budget of work allows, and extrapolate its cost.

    The seed is fixed: what is learnt here steers a run, and enters no estimate.
    """
    from scipy import sparse

    laws = [apply("+", *map(program.guarded, members)) for members in program.members]
    tables, rows = program.tables, range(len(program.names))
    amounts, places = tables["change"].copy(), tables["change_row"].copy()
    for flag, burst in program.bursts.items():  # each has about its mean size
        is_flag = places == program.row[flag]
        amounts[is_flag], places[is_flag] = math.ceil(burst.mean), program.row[burst.species]
    entries = amounts, places, tables["change_row_start"]
    changes = sparse.csr_array(entries, shape=(len(laws), len(rows))).T.tocsr()
    sizes, rng = abs(changes), np.random.default_rng(0)
    x = np.repeat(program.initial[:, None], _PATHS, axis=1)
    low, high = program.initial, program.initial
    left, events, rates = np.full(_PATHS, time), np.zeros(_PATHS), np.zeros((len(laws), _PATHS))
    leap_work = work.SKETCH_LEAP + work.SKETCH_NODE * sum(law.size for law in laws)
    for _ in range(max(int(budget / leap_work), 1)):
        values = program.values(rows, x.T)
        for j, law in enumerate(laws):
            rates[j] = law.evaluate(values)
        rates[~((rates > 0) & (rates < np.inf))] = 0  # whoever draws real paths reports a bad one
        pace = (sizes @ rates / np.maximum(_TURNOVER * x, 1)).max(axis=0, initial=0)
        tau = left / np.maximum(left * pace, 1)
        firings = rng.poisson(np.minimum(rates * tau, _MOST_FIRINGS))
        after = x + changes @ firings
        sound = ((after >= 0) & (after <= _MOST_FIRINGS)).all(axis=0)
        x, left = np.where(sound, after, x), left - sound * tau
        events += sound * firings.sum(axis=0)
        low, high = np.minimum(low, x.min(axis=1)), np.maximum(high, x.max(axis=1))
        if not left.any():
            break
    pace = float(np.mean(events + rates.sum(axis=0) * left))
    return Scout(pace, EXACT.work(program, time, 1, pace), low, high, not left.any())
