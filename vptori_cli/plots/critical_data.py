"""The `critical` figure, from a sweep's summary or from run files."""

from __future__ import annotations

import csv
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from vptori_cli.core.errors import InputError, suggestion
from vptori_cli.formula.expression import parse
from vptori_cli.plots import critical
from vptori_cli.run.fit import fit_run
from vptori_cli.spec.sweep import column_of
from vptori_cli.store.run import open_run
from vptori_cli.store.tables import SUMMARY


@dataclass(frozen=True)
class _Point:
    keys: dict[str, str]
    omega: tuple[float, ...]
    estimate: tuple[float, ...]  # ε_cr, lower, upper; NaN where there is none
    from_orbits: bool


def critical_plot(paths: Sequence[Path], against: str | None, method: str) -> Figure:
    """ε_cr against the key `against`, by default the first swept number. If only ω varies, against that."""
    points = [point for path in paths for point in _points(path, method)]
    known = [point for point in points if math.isfinite(point.estimate[0])]
    if not known:
        raise InputError("none of these runs has an estimate of ε_cr")
    bracketed = sum(point.from_orbits for point in known)
    source = f" ({bracketed} of {len(known)} from orbits)" if bracketed else ""
    varied = [key for key in points[0].keys if len({point.keys.get(key) for point in points}) > 1]
    numeric = [key for key in varied if all(_number(point.keys.get(key)) is not None for point in points)]
    numeric = [key for key in numeric if not key.startswith("omega")]
    against = against and next((key for key in numeric if column_of(key) == column_of(against)), against)
    if against and against not in (*numeric, "omega"):
        hint = suggestion(against, [*numeric, "omega"])
        raise InputError(f"--against: no number '{against}' varies among these runs{hint}")
    key = against or (numeric[0] if numeric else "omega")
    if key == "omega" and min(len(point.omega) for point in points) > 1:
        values = np.array([point.estimate[0] for point in points])
        best = int(np.nanargmax(abs(values)))
        name = points[best].keys.get("omega.farey") or ", ".join(f"{value:.4f}" for value in points[best].omega)
        omega = np.array([point.omega[:2] for point in points]).T
        label = f"{name} at {values[best]:.4g}"
        return critical.plane_figure(omega, values, best, label, "Breakup over the ω plane" + source)
    series, others = defaultdict(list), [other for other in varied if key not in (other, other.partition(".")[0])]
    for point in known:
        label = ", ".join(f"{other.rpartition('.')[2]} = {point.keys.get(other)}" for other in others)
        series[label].append((point.omega[0] if key == "omega" else _number(point.keys[key]), *point.estimate))
    tables = {label: np.array(rows).T for label, rows in series.items()}
    name = "ω" if key == "omega" else key.rpartition(".")[2]
    return critical.curve_figure(tables, name, "Breakup, with its interval" + source)


def _points(path: Path, method: str) -> list[_Point]:
    if path.is_dir() or path.suffix.lower() == ".csv":
        return _from_summary(path / SUMMARY if path.is_dir() else path)
    run = open_run(path)
    problem, fit = run.problem, fit_run(run, method)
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
                (float(row["omega1"]), *(float(row[f"omega{i}"]) for i in (2, 3, 4) if row.get(f"omega{i}"))),
                tuple(float(row[key] or "nan") for key in ("eps_cr", "lower", "upper")),
                row.get("source") == "orbits",
            )
            for row in rows
            if row["omega1"]
        ]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (KeyError, ValueError, TypeError, AttributeError, csv.Error):
        raise InputError(f"{path} is not a summary as `vptori sweep` writes it") from None


def _number(text: str | None) -> float | None:
    try:
        return parse(text or "").number()
    except InputError:
        return None
