"""The runs behind the accuracy tables. Each result is kept, so the work resumes, but only for the same code."""

from __future__ import annotations

import ast
import hashlib
import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.common import ROOT, vptori
from vptori_cli import Bracket, Run, run_spec, set_threads
from vptori_cli.breakup.existence.lengths import Lengths
from vptori_cli.breakup.search.bisection import Probe
from vptori_cli.breakup.search.by_birkhoff import prepare_existence_tests
from vptori_cli.breakup.search.runner import ExistenceRunner
from vptori_cli.runs.lifecycle.bracketing import bracket_stages
from vptori_cli.runs.store.layout import installed_versions
from vptori_cli.tori.start.solver import system_of

# The ends of a bracket are tried again with orbits this many times longer.
LONGER = 4


def code_version() -> str:
    """A hash of the libraries' versions and of the computing code, without its comments or docstrings."""
    digest = hashlib.sha256(json.dumps(installed_versions()).encode())
    package = ROOT / "vptori_cli"
    for path in sorted(package.rglob("*.yaml")):
        digest.update(path.read_bytes())
    sources = [path for path in sorted(package.rglob("*.py")) if path.parent.name not in ("cli", "plots")]
    for path in (*sources, Path(__file__), Path(__file__).with_name("integrable.py")):
        tree = ast.parse(path.read_bytes())
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = None
        digest.update(ast.dump(tree).encode())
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


def kept(path: Path, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Return the result in a file. If there is none, compute it on one thread and save it with its processor time."""
    if not path.exists():
        set_threads(1)
        FOLDER.mkdir(parents=True, exist_ok=True)
        began = time.process_time()
        computed = compute()
        draft = path.with_suffix(".part")
        draft.write_text(json.dumps(computed | {"seconds": time.process_time() - began}))
        draft.replace(path)
    return dict(json.loads(path.read_text()))


def result(case: Case, what: str) -> dict[str, Any]:
    """`fourier`, `bracket`, `again` (from other tori and other points of them), `longer` or `greene`."""
    return kept(case.file(f"-{what}.json"), lambda: _computed(case, what))


def _computed(case: Case, what: str) -> dict[str, Any]:
    if what == "fourier":
        return {"last_eps": case.fourier().entries[-1].eps}
    if what == "greene":
        return dict(vptori("residue", case.spec(), "--threads", 1))
    if what == "bracket":
        return _plain(case.bracketed().header.bracket)
    if what == "again":
        return _plain(list(bracket_stages(case.fourier(), 1e-3, seed=1))[-1])
    run = case.bracketed()
    found = run.header.bracket
    return {end: _outcome(run, getattr(found, end), LONGER * found.length) for end in ("exists", "lost")}


def _plain(found: Bracket) -> dict[str, Any]:
    return {key: getattr(found, key) for key in ("exists", "lost", "length", "reason", "evidence")}


def _outcome(run: Run, eps: float | None, length: int) -> str | None:
    """Make one existence test, on transversals that the bracket did not use."""
    if eps is None:
        return None
    tori = [run.torus(index) for index in range(-6, 0)]
    estimator, predictors = prepare_existence_tests(system_of(run.problem.definition), tori, seed=2)
    lengths = Lengths(estimator, nominal_length=length, pause_length=length, max_length=length, width=0, limited_by="")
    runner = ExistenceRunner(lengths, predictors, origin=eps, unit=0.0, seed=2)
    outcomes, _ = runner.existence_tests({Probe(0): 0})
    return outcomes[Probe(0)].name.lower()
