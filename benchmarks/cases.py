"""The runs behind the accuracy tables. Each result is kept in runs/bench/accuracy, so the work resumes."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.common import ROOT, vptori
from vptori_cli import Run, run_spec, set_threads
from vptori_cli.breakup import bracket
from vptori_cli.run.bracketing import stages
from vptori_cli.run.observer import Observer

FOLDER = ROOT / "runs" / "bench" / "accuracy"


@dataclass(frozen=True)
class Case:
    """A built-in system, perhaps with one parameter changed as in `abc B=2*eps`, and a Farey path."""

    system: str
    path: str

    def file(self, ending: str) -> Path:
        name = "".join(letter for letter in f"{self.system}-{self.path}" if letter.isalnum() or letter == "-")
        return FOLDER / (name + ending)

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
    """`fourier`, `bracket`, `again` (from other tori and other points of them), `greene`, or a length of orbits."""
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
        return asdict(case.bracketed().header.bracket)
    if what == "again":
        return asdict(list(stages(case.fourier(), 1e-3, Observer(), seed=1))[-1])
    run = case.bracketed()
    run = replace(run, header=replace(run.header, bracket=None))
    with mock.patch.multiple(bracket, _LENGTHS=(1e-3 * float(what),) * 3, _CHEAP=0, _LONGER=1):
        return asdict(list(stages(run, 1e-3, Observer()))[-1])
