"""The runs behind the accuracy tables. Each result is kept, so the work resumes, but only for the same code."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.common import ROOT, vptori
from vptori_cli import Bracket, Run, run_spec, set_threads
from vptori_cli.breakup.existence.lengths import Lengths
from vptori_cli.breakup.search.bisection import Probe
from vptori_cli.breakup.search.by_birkhoff import prepare_existence_tests
from vptori_cli.breakup.search.runner import ProbeRunner
from vptori_cli.run.bracketing import bracket_stages
from vptori_cli.run.progress import ProgressObserver
from vptori_cli.start.solver import system_of
from vptori_cli.store.layout import installed_versions

# The ends of a bracket are tried again with orbits this many times longer.
LONGER = 4


def code_version() -> str:
    """A hash of the package's source, of this file, and of the libraries' versions."""
    digest = hashlib.sha256(json.dumps(installed_versions()).encode())
    for path in (
        *sorted((ROOT / "vptori_cli").rglob("*.py")),
        *sorted((ROOT / "vptori_cli").rglob("*.yaml")),
        Path(__file__),
    ):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


FOLDER = ROOT / "runs" / "bench" / "accuracy" / code_version()


@dataclass(frozen=True)
class Case:
    """A built-in system, perhaps with one parameter changed as in `abc B=2*eps`, and a Farey path."""

    system: str
    path: str

    def file(self, termination: str) -> Path:
        name = "".join(letter for letter in f"{self.system}-{self.path}" if letter.isalnum() or letter == "-")
        return FOLDER / (name + termination)

    def spec(self) -> Path:
        if not (path := self.file(".yaml")).exists():
            name, *changes = self.system.split()
            system = {"name": name, "parameters": dict(change.split("=") for change in changes)}
            FOLDER.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps({"map": system, "omega": {"farey": self.path}, "keep": 6}))
        return path

    def fourier(self) -> Run:
        """The run as far as the default grid allows, with no orbits."""
        return run_spec(self.spec(), self.file(".h5"))

    def bracketed(self) -> Run:
        """The run with `epsilon.width`, which hands over to orbits."""
        return run_spec(self.spec(), self.file("-width.h5"), settings=["epsilon.width=1e-3"])


def result(case: Case, what: str) -> dict[str, Any]:
    """`fourier`, `bracket`, `again` (from other tori and other points of them), `longer` or `greene`."""
    set_threads(1)
    if not (path := case.file(f"-{what}.json")).exists():
        path.write_text(json.dumps(_computed(case, what)))
    return dict(json.loads(path.read_text()))


def _computed(case: Case, what: str) -> dict[str, Any]:
    if what == "fourier":
        return {"last_eps": case.fourier().entries[-1].eps}
    if what == "greene":
        return dict(vptori("residue", case.spec(), "--threads", 1))
    if what == "bracket":
        return _plain(case.bracketed().header.bracket)
    if what == "again":
        return _plain(list(bracket_stages(case.fourier(), 1e-3, ProgressObserver(), seed=1))[-1])
    run = case.bracketed()
    found = run.header.bracket
    return {end: _verdict(run, getattr(found, end), LONGER * found.length) for end in ("exists", "lost")}


def _plain(found: Bracket) -> dict[str, Any]:
    return {key: getattr(found, key) for key in ("exists", "lost", "length", "reason", "evidence")}


def _verdict(run: Run, eps: float | None, length: int) -> str | None:
    """One trial, on lines that the bracket did not use."""
    if eps is None:
        return None
    tori = [run.torus(index) for index in range(-6, 0)]
    estimator, predictors = prepare_existence_tests(system_of(run.problem.definition), tori, seed=2)
    trials = ProbeRunner(Lengths(estimator, length, length, 0.0, ""), predictors, eps, 0.0, 2, lambda tried: None)
    return trials.existence_tests([Probe(0)], {})[Probe(0)].outcome.name.lower()
