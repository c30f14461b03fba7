"""The figure `critical`: ε_cr against a swept parameter or against ω, from run files or a sweep's summary."""

from __future__ import annotations

import csv
import logging
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError, suggestion
from vptori_cli.plots.canvas import add_legend, canvas, plain, symbol
from vptori_cli.runs.lifecycle.fit import fit_run
from vptori_cli.runs.spec.sweep import column_of
from vptori_cli.runs.store.run import open_run
from vptori_cli.runs.store.tables import SUMMARY
from vptori_cli.systems.formula.expression import parse

log = logging.getLogger(__name__)

_EPS_CR = r"$\varepsilon_{cr}$"


@dataclass(frozen=True)
class _Point:
    """One run: the values of its keys, its ω, and (ε_cr, lower, upper) with NaN for a missing number.

    The ω is empty for a case of a sweep that has no run.
    """

    keys: dict[str, str]
    omega: tuple[float, ...]
    estimate: tuple[float, ...]
    from_orbits: bool


def critical_plot(paths: Sequence[Path], against: str | None, method: str) -> Figure:
    """Draw ε_cr for several runs.

    Parameters
    ----------
    paths : sequence of Path
        Run files, folders of sweeps, or summaries of sweeps.
    against : str or None
        The key on the horizontal axis, or "omega". The default is the first numeric key that varies, or else ω.
    method : {"combined", "three-point"}
        How ε_cr is estimated from a run file.

    Returns
    -------
    Figure
        The figure.
    """
    points = [point for path in paths for point in _points(path, method)]
    known = [point for point in points if math.isfinite(point.estimate[0])]
    if not known:
        raise InputError("none of these runs has an estimate of ε_cr")
    bracketed = sum(point.from_orbits for point in known)
    notes = [f"{bracketed} of {len(points)} from orbits"] if bracketed else []
    if len(known) < len(points):
        notes.append(f"{len(points) - len(known)} of {len(points)} with no estimate")
        log.warning("%d of the %d runs have no estimate of ε_cr", len(points) - len(known), len(points))
    source = f" ({', '.join(notes)})" if notes else ""
    varied = [key for key in points[0].keys if len({point.keys.get(key) for point in points}) > 1]
    numeric = [key for key in varied if all(_number(point.keys.get(key)) is not None for point in points)]
    numeric = [key for key in numeric if not key.startswith("omega")]
    against = against and next((key for key in numeric if column_of(key) == column_of(against)), against)
    if against and against not in (*numeric, "omega"):
        hint = suggestion(against, [*numeric, "omega"])
        raise InputError(f"--against: no number '{against}' varies among these runs{hint}")
    key = against or (numeric[0] if numeric else "omega")
    if key == "omega":
        points = [point for point in points if point.omega]
    if key == "omega" and min(len(point.omega) for point in points) > 1:
        values = np.array([point.estimate[0] for point in points])
        best = int(np.nanargmax(abs(values)))
        name = points[best].keys.get("omega.farey") or ", ".join(f"{value:.4f}" for value in points[best].omega)
        omega = np.array([point.omega[:2] for point in points]).T
        label = f"{name} at {values[best]:.4g}"
        return plane_figure(omega, values, best, label, "Breakup over the ω plane" + source)
    series = defaultdict(list)
    others = [other for other in varied if key not in (other, other.partition(".")[0])]
    for point in points:
        label = ", ".join(f"{other.rpartition('.')[2]} = {point.keys.get(other)}" for other in others)
        series[label].append((point.omega[0] if key == "omega" else _number(point.keys[key]), *point.estimate))
    tables = {label: np.array(rows).T for label, rows in series.items()}
    name = "ω" if key == "omega" else key.rpartition(".")[2]
    return curve_figure(tables, name, "Breakup, with its interval" + source)


def curve_figure(series: Mapping[str, Array], name: str, title: str) -> Figure:
    """Draw ε_cr with error bars against one parameter.

    Parameters
    ----------
    series : mapping
        For the label of each curve, an array (4, N) with the rows: parameter, ε_cr, lower end, upper end. Where
        ε_cr is NaN, the curve has a gap and the horizontal axis has a cross.
    name : str
        The name of the parameter.
    title : str
        The title.

    Returns
    -------
    Figure
        The figure.
    """
    figure, axes = canvas(title, xlabel=symbol(name), ylabel=_EPS_CR)
    for label, table in series.items():
        x, value, lower, upper = table[:, np.argsort(table[0])]
        bars = np.maximum([value - lower, upper - value], 0)
        axes.errorbar(x, value, bars, fmt="o-", markersize=3, linewidth=0.8, capsize=3, label=plain(label))
    failed = np.concatenate([table[0, np.isnan(table[1])] for table in series.values()])
    if failed.size:
        on_axis = axes.get_xaxis_transform()
        axes.plot(
            failed, np.zeros_like(failed), "x", color="grey", transform=on_axis, clip_on=False, label="no estimate"
        )
    if len(series) > 1 or failed.size:
        axes.legend(frameon=False, fontsize=8)
    return figure


def plane_figure(omega: Array, values: Array, best: int, best_label: str, title: str) -> Figure:
    """Draw ε_cr as a colour over the plane of rotation vectors.

    Parameters
    ----------
    omega : ndarray, shape (2, N)
        The rotation vectors.
    values : ndarray, shape (N,)
        ε_cr, with NaN where there is no estimate.
    best : int
        The index of the most robust torus, which is circled.
    best_label : str
        Its label in the legend.
    title : str
        The title.

    Returns
    -------
    Figure
        The figure.
    """
    figure, axes = canvas(title, square=True, xlabel="ω₁", ylabel="ω₂", aspect="equal")
    size = float(np.clip(9000 / len(values), 3, 120))
    known = np.isfinite(values)
    dots = axes.scatter(*omega[:, known], c=values[known], s=size, cmap="viridis", linewidths=0)
    if not known.all():
        axes.scatter(*omega[:, ~known], s=size / 2, marker="x", color="grey", linewidths=0.6, label="no estimate")
    ring = {"facecolors": "none", "edgecolors": "#D55E00", "linewidths": 1.5}
    axes.scatter(*omega[:, best], s=2 * size + 60, label=f"most robust: {plain(best_label)}", **ring)
    axes.figure.colorbar(dots, ax=axes, label=_EPS_CR)
    add_legend(axes, ncols=2, fontsize=8)
    return figure


def _points(path: Path, method: str) -> list[_Point]:
    """Read one point from a run file, or one point for each case from the summary of a sweep."""
    if path.is_dir() or path.suffix.lower() == ".csv":
        return _from_summary(path / SUMMARY if path.is_dir() else path)
    run = open_run(path)
    problem = run.problem
    fit = fit_run(run, method)
    definition = problem.definition
    keys = {f"{definition.kind}.parameters.{line.name}": line.formula.text for line in definition.parameters}
    keys |= {"omega.farey": str(problem.farey)} if problem.farey else {"omega.value": str(list(problem.omega))}
    keys |= {f"through.{name}": str(value) for name, value in problem.point.items()}
    estimate = tuple(math.nan if fit[key] is None else fit[key] for key in ("eps_cr", "lower", "upper"))
    return [_Point(keys, problem.stated_omega, estimate, fit["source"] == "orbits")]


def _from_summary(path: Path) -> list[_Point]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file))
        return [
            _Point(
                {key: row[key].removeprefix("'") for key in list(row)[: list(row).index("run")]},
                tuple(float(text) for text in (row["omega1"], *(row.get(f"omega{i}") for i in (2, 3, 4))) if text),
                tuple(float(row[key] or "nan") for key in ("eps_cr", "lower", "upper")),
                row.get("source") == "orbits",
            )
            for row in rows
        ]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (KeyError, ValueError, TypeError, AttributeError, csv.Error):
        raise InputError(f"{path} is not a summary as `vptori sweep` writes it") from None


def _number(text: str | None) -> float | None:
    """Evaluate a constant formula, or return None if the text is not such a formula."""
    try:
        return parse(text or "").number()
    except InputError:
        return None
