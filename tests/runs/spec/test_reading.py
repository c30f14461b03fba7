import json
from pathlib import Path

import jsonschema
import pytest
import yaml

from tests.support import ROOT, SPEC, mentions, snapshot, write
from vptori_cli.runs.spec.document import Document
from vptori_cli.runs.spec.problem import Problem, read_spec, resolve
from vptori_cli.runs.spec.sweep import Sweep

FULL = "# café, ±1 …\n" + SPEC + "epsilon: {start: -0.001, stop: 0.02}  # é …\nsolver:\n  tolerance: 1.0e-12\n"
SHIPPED = sorted((ROOT / "configs").rglob("*.yaml"))


@pytest.mark.parametrize(
    "data",
    [
        *(FULL.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman")),
        FULL.replace("\n", "\r\n").encode(),
        FULL.replace("1.0e-12", "1e-12").encode(),
        FULL.replace("0.02", '"0.02"').encode(),
        FULL.replace("0.02", "1/50").encode(),
        FULL.replace("-0.001", "−0.001").replace("e-12", "e−12").encode(),
        FULL.replace(": ll", ":\tl l r̄").encode(),
        ("---\n" + FULL + "grid:\n...\n").encode(),
    ],
)
def test_the_same_problem_however_it_is_saved(data):
    Path("other.yaml").write_bytes(data)
    assert resolve(read_spec(Path("other.yaml"))) == resolve(read_spec(write(FULL)))


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [*a{i - 1}, *a{i - 1}]\n" for i in range(1, 40))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "spec.yaml empty"),
        (SPEC + "grid:\n\tn_max: 64\n", "spec.yaml:6 tab"),
        (SPEC + "omega: {farey: rrl}\n", "spec.yaml:5 omega spec.yaml:3"),
        (SPEC + "grid:\n  nmax: 64\n", "spec.yaml:6 grid.nmax n_max"),
        (SPEC + "n_max: 64\n", "spec.yaml:5 n_max grid"),
        (SPEC.replace("omega", "omgea"), "spec.yaml:3 omgea omega"),
        (SPEC + "epsilon:\n  include: [0,01]\n", "spec.yaml:6 epsilon.include 0,01 comma"),
        (SPEC + "epsilon: {stop: 0,02}\n", "spec.yaml:5 0,02 comma"),
        (SPEC + "epsilon:\n  stop: 0,02\n", "spec.yaml:6 epsilon.stop 0,02 comma"),
        (SPEC + "epsilon: {stop: .nan}\n", "epsilon.stop .nan finite"),
        (SPEC + "epsilon: {stop: 0.01, include: [0.02]}\n", "epsilon.include 0.02 0.01"),
        (SPEC + "epsilon: {stop: 0.01, direction: down}\n", "epsilon.stop epsilon.direction"),
        (SPEC + "epsilon: {step: 0}\n", "epsilon.step positive"),
        (SPEC + "grid: {n_max: 64, n_min: 128}\n", "grid.n_min 128 n_max"),
        (SPEC + "grid: {n_max: 64.5}\n", "grid.n_max 64.5"),
        (SPEC + "grid: {n_max: 1e6}\n", "spec.yaml:5 grid.n_max 1000000 GB"),
        (SPEC + "solver: {tolerance: -1}\n", "solver.tolerance 1e-15"),
        (SPEC + "method: fast\n", "method adaptive paper"),
        (SPEC + "grid: [1\n", "spec.yaml:5 YAML"),
        (SPEC + "grid: !!python/object/apply:os.getcwd []\n", "spec.yaml:5 python/object/apply:os.getcwd"),
        (SPEC + "sweep: {grid.n_max: [32]}\n", "spec.yaml:5 vptori sweep"),
        (SPEC.replace("-vp", "-vq"), "spec.yaml:2 map.name standard-vq standard-vp"),
        (SPEC.replace("standard-vp", "two-wave"), "two-wave flow"),
        (SPEC.replace("vp\n", "vp\n  parameters: {bta: 1}\n"), "spec.yaml:3 map.parameters.bta beta"),
        (SPEC.replace("farey: ll", "value: [sqrt(2), 1 - sqrt(2)]"), "omega.value ω1 + ω2 = 1"),
        (SPEC.replace("farey: ll", "value: sqrt(2)"), "omega.value dimension 2"),
        (SPEC + "grid: " + "[" * 100 + "]" * 100, "grid[0] 20"),
        (SPEC + BOMB, "aliases 100,000"),
        (SPEC + "#" * 2_000_000, "1,000,000 bytes"),
    ],
    ids=lambda value: value[-30:],
)
def test_one_message_and_no_change(cli, text, message):
    spec = write(text)
    before = snapshot()
    result = cli("continue", spec, status=2)
    assert mentions(result.stderr, message)
    assert result.stderr.count("error:") == 1
    assert (result.stdout, snapshot()) == ("", before)


def test_an_error_in_a_systems_file_points_into_that_file(cli):
    Path("my specs").mkdir()
    write(cli("systems", "chirikov").stdout.replace("x + z'", "x + zz"), "my specs/map.yaml")
    spec = write("map: {file: map.yaml}\nomega: {continued_fraction: [0, 2, (1, 2)]}\n", "my specs/spec.yaml")
    assert mentions(cli("continue", spec, status=2).stderr, "map.yaml:7 map.equations.x' zz")


def test_decimals_get_a_warning_and_the_nearest_path(cli):
    spec = write(SPEC.replace("farey: ll", "value: [0.3247, 0.7549]") + "epsilon: {stop: 0}\n")
    messages = cli("continue", spec).stderr
    assert mentions(messages, "rational")
    assert mentions(messages, "Farey ll")


def test_output_names(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))

    def name(*settings, farey=None):
        return resolve(read_spec(write(SPEC), settings, farey)).output_path(by_path=bool(farey))

    assert name() == Path("runs/spec.h5")
    assert name(farey="ll(rrl)") == Path("runs/spec-ll_rrl.h5")
    assert name("output=a.h5", farey="rrl") == Path("a-rrl.h5")
    assert name("output=~/my runs/{farey}.h5") == tmp_path / "my runs" / "ll.h5"


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_shipped_specs_resolve_fit_the_schema_and_survive_being_stored(cli, path):
    jsonschema.validate(yaml.safe_load(path.read_bytes()), cli.json("schema"))
    document = Document.read(path)
    problem = Sweep.of(document).case(0).problem if "sweep" in document.data else resolve(document)
    stored = json.loads(json.dumps(problem.written()))
    assert Problem.from_written(stored, problem.omega) == problem
    assert resolve(read_spec(write(json.dumps(stored)))) == problem
