"""Plots of distributions, levels and paths.

Every function draws on `ax`, or on a new figure if that is None, and returns the axes. None
changes Matplotlib's settings: for the whole look of the project's figures, call
``plt.style.use(mlcdf.plots.STYLE)``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mlcdf import checks
from mlcdf.errors import unknown_name
from mlcdf.expansion.rate_equations import rate_equations
from mlcdf.network.model import Model
from mlcdf.results.distance import cdf_difference, steps
from mlcdf.results.distribution import Distribution
from mlcdf.results.distributions import Distributions

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

__all__ = [
    "COLOURS",
    "STYLE",
    "bands",
    "cdf",
    "compare",
    "error",
    "levels",
    "pair",
    "paths",
    "pmf",
    "stack",
]

#: Okabe and Ito's palette, whose colours stay distinct under colour blindness, less its yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

#: Matplotlib settings that all the project's figures share.
STYLE: dict[str, Any] = {
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "figure.constrained_layout.use": True,
    "figure.figsize": (5.5, 3.6),
    "legend.fontsize": "small",
    "legend.frameon": False,
    "lines.markersize": 5,
}

#: The mass at each end of a distribution that the x axis may leave out.
_TAIL = 1e-4

#: A value is a point mass if it has this probability, and so many times that of the next values.
#: Its stem is at most so many times as tall as the rest of the PMF.
_ATOM, _DWARFING, _TALLEST = 0.02, 3, 1.5

#: The times at which the rate equations are drawn, beyond those of the data.
_SOLUTION_POINTS = 400

#: The bins of a PMF in a stack, and its height over the distance to the next.
_BINS, _OVERLAP = 120, 1.6


def cdf(
    law: Any, ax: Axes | None = None, *, band: bool = True, label: str | None = None, **style: Any
) -> Axes:
    """Draw a CDF.

    Parameters
    ----------
    law
        A `Distribution`, samples, or a table with columns ``x`` and ``cdf``.
    band
        Whether to shade the band of a `Distribution` that has one.
    label
        The legend's entry, as plain text.
    **style
        Passed to Matplotlib's ``plot``.
    """
    ax = _axes(ax, _quantity(law), "Cumulative probability")
    if _unknown(law, ax):
        return ax
    support, everywhere = _finite_steps(law)
    x, values = _in_view(support, everywhere)
    if getattr(law, "continuous", False):
        style = {"drawstyle": "default"} | style
    banded = band and isinstance(law, Distribution) and law.error > 0
    colour = _line(ax, x, values, label, {"drawstyle": "steps-post"} | style)
    # The limits of the axes follow the bulk of the mass, but the line goes on for a wider view.
    reach, censored = x[-1] - x[0], everywhere[-1] < 1 - 1e-9  # nothing is known of later times
    before = 0 if getattr(law, "continuous", False) else reach
    ax.lines[-1].set_data(
        np.r_[support[0] - before, support, support[-1] + (0 if censored else reach)],
        np.r_[0, everywhere, everywhere[-1]],
    )
    if banded:
        name = f"Error band, ±{law.error:.2g}" if label is None else None
        low, high = law.cdf_interval(x)
        ax.fill_between(x, low, high, step="post", color=colour, alpha=0.25, lw=0, label=name)
    if support.dtype.kind == "i":
        _whole_ticks(ax)
    return _legend(ax)


def pmf(
    law: Any,
    ax: Axes | None = None,
    *,
    width: float | None = None,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """Draw a PMF. The other arguments are those of `cdf`.

    Parameters
    ----------
    width
        Average over bins of this width, and show the probability per unit of x. By default each
        value shows alone, unless more than 200 would: a sampled PMF is then mostly noise. A
        point mass that would dwarf its bin is left out of it, and is written beside a stem.
    """
    if isinstance(law, Distribution) and not law.known:
        ax = _axes(ax, _quantity(law), "Probability")
        _unknown(law, ax)
        return ax
    support, values = _finite_steps(law)
    if getattr(law, "continuous", False):
        first, last = _in_view(support, values)[0][[1, -2]]
        support = np.linspace(first, last, 10_001)
        values = law.cdf(support)
    x, below = _in_view(support, values)
    whole = support.dtype.kind == "i" or bool((support == support.round()).all())
    mass, span = np.diff(below)[:-1], x[-2] - x[1]
    if width is None and np.count_nonzero(mass) > 200:
        # Counts may come in multiples, and a bin must hold a whole number of those.
        spacing = np.gcd.reduce(np.diff(x[1:-1][mass != 0]).astype(int)) if whole else span / 100
        width = spacing * math.ceil(span / 100 / spacing - 1e-9)
    if width is None and not (whole and span <= 200):
        ax = _axes(ax, _quantity(law), "Probability")
        colour = _line(ax, x[1:-1], mass, label, {"ls": "", "marker": "."} | style)
        ax.vlines(x[1:-1], 0, mass, color=colour, lw=1)
    else:
        width = checks.positive("width", 1 if width is None else width)
        start = x[1] - (0.5 if whole else width / 2)
        edges = start + width * np.arange((x[-2] - start) // width + 2)
        masses = np.diff(values, prepend=0)
        atoms = (
            _atoms(support, masses, edges) if width > np.diff(support).min(initial=width) else []
        )
        spread = np.where(np.isin(np.arange(len(masses)), atoms), 0, masses).cumsum()
        mass = np.diff(np.r_[0, spread][np.searchsorted(support, edges)])
        ax = _axes(ax, _quantity(law), "Probability" + " per unit" * (width != 1))
        heights = np.r_[0, mass / width, 0]
        colour = _line(ax, np.r_[start, edges], heights, label, {"drawstyle": "steps-post"} | style)
        for place, height in zip(support[atoms], masses[atoms], strict=True):
            _point_mass(ax, place, height, heights.max(), colour)
    if whole:
        _whole_ticks(ax)
    ax.set_ylim(bottom=0, auto=None)
    return _legend(ax)


def _atoms(support: np.ndarray, masses: np.ndarray, edges: np.ndarray) -> Any:
    """Return the places of large masses that are most of their bin, and dwarf the next values."""
    bins = np.searchsorted(edges, support, side="right")
    beside = np.maximum(np.r_[0, masses[:-1]], np.r_[masses[1:], 0])
    is_most = masses > np.bincount(bins, masses)[bins] / 2
    return np.flatnonzero((masses > _ATOM) & is_most & (masses > _DWARFING * beside))


def _point_mass(ax: Axes, x: float, mass: float, top: float, colour: Any) -> None:
    """Draw a stem with its probability. It is cut short where it would flatten all the rest."""
    height = min(mass, _TALLEST * top) if top else mass
    ax.vlines(x, 0, height, color=colour)
    ax.plot(x, height, "o" if height == mass else "^", color=colour)
    place: dict[str, Any] = {"xytext": (6, 0), "textcoords": "offset points", "va": "center"}
    ax.annotate(f"P({x:g}) = {mass:.2g}", (x, height), color=colour, **place)


def _whole_ticks(ax: Axes) -> None:
    from matplotlib.ticker import AutoLocator

    if isinstance(locator := ax.xaxis.get_major_locator(), AutoLocator):
        locator.set_params(integer=True, min_n_ticks=1)


def compare(
    laws: Mapping[Any, Any] | Iterable[Any],
    ax: Axes | None = None,
    *,
    kind: str = "cdf",
    **options: Any,
) -> Axes:
    """Draw several distributions on one axis.

    Parameters
    ----------
    laws
        A dict from labels to distributions, or a list of distributions. Those of a list are
        labelled by what differs among them, such as a parameter.
    kind : {"cdf", "pmf"}
        The function that draws each, with `options`.
    """
    if kind not in ("cdf", "pmf"):
        raise ValueError(f"kind must be 'cdf' or 'pmf', not {kind!r}.")
    if not isinstance(laws, Mapping):
        listed = list(laws)
        laws = dict(zip(_labels(listed), listed, strict=True))
    if not laws:
        raise ValueError("laws is empty. Give at least one.")
    draw: Any = cdf if kind == "cdf" else pmf
    for i, (label, law) in enumerate(laws.items()):
        dashes = {"ls": "--"} if i // len(COLOURS) % 2 else {}
        ax = draw(law, ax, label=str(label), **dashes | options)
    assert ax is not None
    return ax


def _labels(laws: list[Any]) -> list[str]:
    """Return a label for each result, from the first things in which they differ."""
    facts: list[dict[str, Any]] = []
    for law in laws:
        model = getattr(law, "model", None)
        asked = {"": getattr(law, "species", None), "time = ": getattr(law, "time", None)}
        values = {**model.parameters, **model.initial} if model else {}
        facts.append(asked | {f"{name} = ": value for name, value in values.items()})
    labels = [""] * len(laws)
    for key in facts[0] if facts else ():
        if any(each.get(key) is None for each in facts):
            continue
        texts = [each[key] if isinstance(each[key], str) else f"{each[key]:g}" for each in facts]
        pairs = zip(labels, texts, strict=True)
        longer = [f"{label}, {key}{text}".removeprefix(", ") for label, text in pairs]
        if len(set(longer)) > len(set(labels)):
            labels = longer
    if len(set(labels)) == len(laws) and all(labels):
        return labels
    return [f"{i} {getattr(law, 'method', '')}" for i, law in enumerate(laws, 1)]


def error(
    law: Any, reference: Any, ax: Axes | None = None, *, label: str | None = None, **style: Any
) -> Axes:
    """Draw the absolute difference of two CDFs, given as `mlcdf.ks_distance` takes them."""
    x, gap = cdf_difference(law, reference)
    ax = _axes(ax, _quantity(law), "Absolute error of the CDF")
    if _unknown(law, ax) or _unknown(reference, ax):
        return ax
    drawn, style = np.isfinite(x), {"drawstyle": "steps-post", "lw": 1} | style
    _line(ax, x[drawn], np.abs(gap[drawn]), label, style)
    ax.set_ylim(bottom=0, auto=None)
    return _legend(ax)


def levels(result: Any, ax: Sequence[Axes] | None = None, *, label: str | None = None) -> Any:
    """Draw the variance and the cost of one sample, and the number of samples, by level.

    Parameters
    ----------
    result
        Anything with a `levels` table, or that table.
    ax
        Three axes.
    """
    table = getattr(result, "levels", result)
    if not len(table):
        raise ValueError("This result has no levels to plot: its method draws no samples.")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")[1]
    if np.shape(np.array(ax, dtype=object)) != (3,):
        raise ValueError("ax must be three axes, such as plt.subplots(1, 3) gives.")
    ticks = [f"{step:.2g}" if step > 0 else "exact" for step in table["step"]]
    if "turnover" in table:
        ticks = [f"turnover {share:.2g}" for share in table["turnover"]]
    titles = {"variance": "Variance of a sample", "cost": "Work of a sample", "samples": "Samples"}
    for panel, (column, title) in zip(ax, titles.items(), strict=True):
        _axes(panel, "Step of the level", title).set_xticks(range(len(table)), ticks)
        _line(panel, np.arange(len(table)), table[column].to_numpy(), label, {"marker": "o"})
        if (table[column] > 0).all():
            panel.set_yscale("log")
    _legend(ax[0])
    return ax


def paths(
    frame: pd.DataFrame,
    species: str | Sequence[str],
    ax: Axes | None = None,
    *,
    show: int = 5,
    fan: Sequence[float] = (0.5, 0.9),
    deterministic: Model | pd.DataFrame | None = None,
) -> Axes:
    """Draw sample paths over a fan of quantiles.

    Parameters
    ----------
    frame
        What `mlcdf.simulate` returned, with several output times.
    species
        One of its columns, or a list of them.
    show
        How many paths to draw one by one.
    fan
        The shares of the paths that the central bands hold.
    deterministic
        A model whose rate equations to draw as well, or what `mlcdf.rate_equations` returned.
    """
    names = [species] if isinstance(species, str) else list(species)
    tables = {name: _by_time(frame, name) for name in map(str, names)}
    show, ax = checks.whole("show", show, 0), _axes(ax, "Time", ", ".join(tables))
    for name, (times, counts) in tables.items():
        label, colour = None if len(tables) == 1 else name, "0.25"
        if counts.shape[1] > 1:
            shade = _fan(ax, times, partial(np.quantile, counts, axis=1), fan, label)
            colour = shade if label else colour
        elif label:
            colour = _line(ax, times, counts[:, 0], label, {"lw": 0.6})
        for i, path in enumerate(counts[:, :show].T):
            ax.plot(times, path, color=colour, lw=0.6, label=None if i or label else "Paths")
    if deterministic is not None:
        _solution(ax, deterministic, list(tables), times)
    return _legend(ax)


def bands(
    laws: Any,
    species: str | Sequence[str] | None = None,
    ax: Axes | None = None,
    *,
    fan: Sequence[float] = (0.5, 0.9),
    deterministic: bool | Model | pd.DataFrame = False,
) -> Axes:
    """Draw the median and central bands of some outputs over time.

    Parameters
    ----------
    laws
        What `mlcdf.estimate` returned for a list of times.
    species
        The outputs to draw. By default, all.
    fan
        The shares of the distribution that the bands hold.
    deterministic
        True to draw the rate equations of their model as well. Or as for `paths`.
    """
    names = [species] if isinstance(species, str) else list(species or laws.outputs)
    times = np.array([time for time in laws.times if math.isfinite(time)])
    ax = _axes(ax, "Time", ", ".join(names))

    def quantiles(name: str, share: float) -> np.ndarray:
        return np.array([laws[name, time].ppf(share) for time in times])

    if not _unknown(laws, ax):
        for name in names:
            _fan(ax, times, partial(quantiles, name), fan, None if len(names) == 1 else name)
    if deterministic is True:
        deterministic = laws[names[0], times[0]].model
    if deterministic is not False:
        _solution(ax, deterministic, names, times)
    return _legend(ax)


def stack(laws: Any, species: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw an output's PMF at each time, one above another and each scaled to one height.

    Parameters
    ----------
    laws
        What `mlcdf.estimate` returned for a list of times.
    species
        The output to draw. By default, the first.
    """
    name = laws.outputs[0] if species is None else species
    each, ax = [laws[name, time] for time in laws.times], _axes(ax, name, "Time")
    if _unknown(laws, ax):
        return ax
    ends = np.array([law.ppf([10 * _TAIL, 1 - 10 * _TAIL]) for law in each])
    low, span = ends.min(), np.ptp(ends)
    width = span / _BINS or 1.0
    if all(law.support.dtype.kind == "i" for law in each):
        width, low = math.ceil(width), low - 0.5
    edges = low - 1e-9 * width + width * np.arange(span // width + 2)
    for i, law in enumerate(each):
        mass = np.diff(law.cdf(edges))
        style: dict[str, Any] = {
            "fc": (COLOURS[0], 0.6),
            "ec": "0.2",
            "lw": 0.6,
            "zorder": 2 - i / len(each),
        }
        ax.stairs(i + _OVERLAP * mass / mass.max(), edges, baseline=i, fill=True, **style)
    shown = range(0, len(each), math.ceil(len(each) / 12))
    ax.set_yticks(shown, [f"{laws.times[i]:.4g}" for i in shown])
    return ax


def _solution(ax: Axes, source: Model | pd.DataFrame, names: list[str], times: np.ndarray) -> None:
    """Draw the rate equations of some outputs, as dashed lines."""
    if isinstance(source, Model):
        fine = np.linspace(times[0], times[-1], _SOLUTION_POINTS)
        source = rate_equations(source, np.union1d(times, fine), species=names)
    if not hasattr(source, "columns"):
        raise TypeError(
            f"deterministic must be a Model, or a table from rate_equations, not {source!r}."
        )
    for i, name in enumerate(names):
        if name not in source.columns:
            raise unknown_name("column", name, source.columns, "deterministic")
        label = None if i else "Rate equations"
        ax.plot(source.index, source[name], "k--", lw=1.2, zorder=4, label=label)


def _fan(
    ax: Axes,
    times: np.ndarray,
    quantile: Callable[[float], np.ndarray],
    fan: Sequence[float],
    label: str | None,
) -> Any:
    """Draw a median in central bands, and return their colour. With no label, name each part."""
    shares = sorted((checks.fraction("Each share of fan", share) for share in fan), reverse=True)
    colour = _line(ax, times, quantile(0.5), label or "Median", {"lw": 2, "zorder": 3})
    for i, share in enumerate(shares, 1):
        low, high = quantile(0.5 - share / 2), quantile(0.5 + share / 2)
        name, alpha = None if label else f"Central {100 * share:g}%", 0.35 * i / len(shares)
        ax.fill_between(times, low, high, color=colour, alpha=alpha, lw=0, label=name)
    return colour


def pair(frame: pd.DataFrame, species: str, ax: Axes | None = None, *, path: int = 0) -> Axes:
    """Draw both members of the pair numbered `path` in what `mlcdf.simulate_pair` returned."""
    if "fine" not in frame or "coarse" not in frame:
        raise ValueError("frame must have 'fine' and 'coarse' columns, as simulate_pair gives.")
    lines = {"fine": "-", "coarse": "--"}
    members = {member: _by_time(frame[member], species) for member in lines}
    count = members["fine"][1].shape[1]
    if checks.whole("path", path, 0) >= count:
        raise ValueError(f"path must be below {count}, the number of pairs, not {path}.")
    ax = _axes(ax, "Time", species)
    for member, (times, counts) in members.items():
        _line(ax, times, counts[:, int(path)], member.capitalize(), {"ls": lines[member]})
    return _legend(ax)


def _by_time(frame: pd.DataFrame, species: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the times, and the counts with a row a time and a column a path."""
    if list(getattr(getattr(frame, "index", None), "names", ())) != ["path", "time"]:
        raise ValueError("frame must be indexed by (path, time), as simulate gives.")
    if not isinstance(species, str) or species not in frame.columns:
        raise unknown_name("species", species, map(str, frame.columns))
    table = frame[species].unstack("path")
    if len(table) < 2:
        raise ValueError("A path needs several times. Simulate with times=np.linspace(0, T, 101).")
    return table.index.to_numpy(), table.to_numpy()


def _unknown(result: Any, ax: Axes) -> bool:
    """Say whether nothing is known of a result, and if so write that on the axes."""
    laws = result.values() if isinstance(result, Distributions) else [result]
    if all(law.known for law in laws if isinstance(law, Distribution)):
        return False
    ax.text(0.5, 0.5, "Nothing is known: time ran out", ha="center", transform=ax.transAxes)
    return True


def _finite_steps(law: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps of a CDF. One with mass at infinity ends below 1, at its last time."""
    x, values = steps(law)
    if np.isfinite(x[-1]):
        return x, values
    x, values = x[:-1], values[:-1]
    if not x.size:
        x, values = np.zeros(1), np.zeros(1)
    end = getattr(law, "time", None)
    if end is not None and x[-1] < end < math.inf:
        return np.r_[x, end], np.r_[values, values[-1]]
    return x, values


def _in_view(x: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps of a CDF without its far tails, and a flat piece at each end."""
    first, last = np.searchsorted(np.maximum.accumulate(values), [_TAIL * values[-1], 1 - _TAIL])
    inside = np.arange(min(first, len(x) - 1), min(last + 1, len(x)))
    before = values[inside[0] - 1] if inside[0] else 0
    x, values = x[inside], values[inside]
    margin = 0.02 * (x[-1] - x[0]) or 0.5
    return np.r_[x[0] - margin, x, x[-1] + margin], np.r_[before, values, values[-1]]


def _quantity(law: Any) -> str | None:
    if not isinstance(law, Distribution) or law.species is None:
        return None
    if law.is_passage:
        return f"Time until {law.species}"
    return f"{law.species} {law.when}".strip()


def _plain(text: str) -> str:
    """Keep Matplotlib from typesetting dollar signs, and from hiding a label that starts with _."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def _axes(ax: Axes | None, xlabel: str | None, ylabel: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=STYLE["figure.figsize"], layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel(_plain(xlabel) if xlabel else ax.get_xlabel() or "x")
    ax.set_ylabel(_plain(ylabel))
    return ax


def _line(ax: Axes, x: np.ndarray, y: np.ndarray, label: str | None, style: dict[str, Any]) -> Any:
    """Draw a line, by default in the palette's next colour, and return its colour."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    used = [line.get_color() for line in ax.lines if isinstance(line.get_color(), str)]
    chosen: dict[str, Any] = {"color": min(COLOURS, key=used.count)}
    for name, value in style.items():  # one at a time, so that "linewidth" can override "lw"
        chosen |= normalize_kwargs({name: value}, Line2D)
    (line,) = ax.plot(x, y, label=None if label is None else _plain(str(label)), **chosen)
    return line.get_color()


def _legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize=STYLE["legend.fontsize"])
    return ax
