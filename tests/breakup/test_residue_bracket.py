"""Greene's criterion, and the brackets that it gives."""

import math
import shutil
from pathlib import Path

import mpmath
import pytest

from benchmarks.circle_systems import reference_circle, reference_system
from tests.support import GAMMA, GOLDEN_BREAKUP, ROOT, chirikov_map, has_number, mentions, reference
from vptori_cli import bracket, continue_torus, define_system, fit_epscr, load_system, open_run, run_system
from vptori_cli.breakup.greene.convergents import ConvergentOrbits
from vptori_cli.breakup.greene.criterion import Residue, apply_criterion
from vptori_cli.core.rotation.fraction import continued_fraction

GOLDEN = [55, 89, 144, 233, 377, 610, 987, 1597]


@pytest.mark.parametrize(
    ("periods", "sizes", "error", "outcome"),
    [
        (GOLDEN, [0.2, 0.15, 0.09, 0.05], 0, "exists"),
        (GOLDEN, [0.3, 0.5, 1.2, 5.0], 0, "lost"),
        (GOLDEN, [0.25, 0.26, 0.25, 0.26, 0.25], 0, "undecided"),
        (GOLDEN, [1e-3, 1e-5], 0, "undecided"),  # The periods are below 100.
        (GOLDEN, [0.25, 0.25, 1e-3, 0.25], 0, "undecided"),  # One residue is small by accident.
        (GOLDEN, [0.2, 0.15, 0.09, 0.05], 0.02, "undecided"),
        (GOLDEN, [0.01, 0.5, 30, 900], 20, "undecided"),  # Round-off grows, and the circle may exist.
        ([55, 89, 144, 233, 377], [0.2, 0.15, 0.09, 0.05], 0, "undecided"),  # ω is 233/377 to within its precision.
        ([55, 89, 144, 233, 69_000, 69_233], [0.2, 0.15, 0.09, 0.05], 0, "undecided"),
        ([55, 89, 144, 233, 377, 113_000, 113_377], [0.2, 0.15, 0.09, 0.05], 0, "undecided"),
        ([55, 89, 144, 233, 69_000, 69_233], [0.05, 0.02, 0.004, 3e-4], 0, "exists"),
    ],
)
def test_the_criterion(periods, sizes, error, outcome):
    residues = [Residue(1, period, -size, error) for period, size in zip(periods, sizes, strict=False)]
    assert apply_criterion(1.0, residues, periods).outcome == outcome


@pytest.mark.parametrize("row", reference("circles"), ids=lambda row: f"{row['system']} {row['circle']}")
@pytest.mark.slow
def test_the_reference_circles(row):
    width = 1e-2 if ", 30," in row["circle"] or ", 50," in row["circle"] else 1e-3
    run = run_system(reference_system(row["system"]), reference_circle(row["circle"]), "run.h5", n_max=2048)
    found = bracket(run, width)
    assert found.method == "residues"
    assert found.exists < float(row["eps_cr"]) < found.lost
    assert (found.lost <= found.exists * (1 + width)) == (found.reason is None)
    if found.reason:
        # Round-off limits this one circle to about the requested width, so the processor decides whether it is met.
        assert ", 50," in row["circle"]
        assert mentions(found.reason, "separatrix 3/8")
        assert found.lost <= found.exists * (1 + 2 * width)


def test_a_bracket_needs_only_the_first_torus_and_keeps_its_residues(cli):
    run = run_system(load_system("chirikov"), GAMMA, "run.h5", start=0.5, stop=0.5)
    (result,) = cli.json("bracket", run.path)
    found = open_run(run.path).header.bracket
    assert (result["method"], result["exists"], result["lost"]) == ("residues", found.exists, found.lost)
    assert found.exists < GOLDEN_BREAKUP < found.lost
    assert fit_epscr(open_run(run.path)).eps_cr == found.estimate == pytest.approx(GOLDEN_BREAKUP, abs=1e-4)
    by_eps = {test.eps: test.residues for test in found.residues}
    assert -0.1 < by_eps[found.exists][-1].residue < 0
    assert by_eps[found.lost][-1].residue < -4
    assert has_number(found.evidence, by_eps[found.lost][-1].period)
    cli("plot", "residues", run.path, "-o", "residues.svg")
    assert mentions(Path("residues.svg").read_text(encoding="utf-8"), f"{found.exists:.9g} {found.lost:.9g}")


@pytest.mark.slow
def test_an_integrable_map_gets_no_bracket_but_a_reason(cli, shared_run):
    (found,) = cli.json("bracket", shutil.copy(shared_run("suris").path, "run.h5"), "--method", "residues", status=3)
    assert (found["exists"], found["lost"]) == (None, None)
    assert has_number(found["reason"], found["confirmed"], rel=1e-8)


@pytest.mark.slow
def test_the_birkhoff_test_takes_over_where_the_next_convergent_is_too_long():
    run = run_system(reference_system("henon"), {"q": 0.25, "p": 0}, "run.h5", n_max=8192)
    by_residues = bracket(run, 1e-3, method="residues")
    assert by_residues.reason
    found = bracket(open_run(run.path), 9e-4)
    assert found.residues
    assert found.size <= by_residues.size


def test_a_python_function():
    system = define_system(lambda points, values: chirikov_map(*points, **values), ["x", "z"], ["x"], compile=False)
    found = bracket(run_system(system, GAMMA, "run.h5", n_max=512), 1e-2)
    assert found.method == "residues"
    assert found.exists < GOLDEN_BREAKUP < found.lost < 1.01 * found.exists


def test_residues_are_refused_for_two_frequency_ratios(cli, spiral):
    assert mentions(cli.json("bracket", spiral, "--method", "residues", status=3)[0]["reason"], "birkhoff")


def residue_in_40_digits(points, eps):
    """Multiple shooting for Chirikov's map. With this many digits, the linear equations can simply be condensed."""
    with mpmath.workdps(40):
        tau = 2 * mpmath.pi
        x, z = ([mpmath.mpf(value) for value in row] for row in points)
        for _ in range(6):
            segments = []
            a, b, c, d, u, v = 1, 0, 0, 1, 0, 0
            for i in range(len(x)):
                slope = -eps * mpmath.cos(tau * x[i])
                next_z = z[i] - eps * mpmath.sin(tau * x[i]) / tau
                error_x, error_z = x[i] + next_z - x[(i + 1) % len(x)], next_z - z[(i + 1) % len(x)]
                error_x -= mpmath.nint(error_x)
                segments.append((slope, error_x, error_z))
                c, d, v = c + slope * a, d + slope * b, v + slope * u
                a, b, u, v = a + c, b + d, u + v + error_x, v + error_z
            u, v = ((1 - d) * u + b * v) / (2 - a - d), (c * u + (1 - a) * v) / (2 - a - d)
            for i, (slope, error_x, error_z) in enumerate(segments):
                x[i], z[i] = x[i] + u, z[i] + v
                u, v = u + v + slope * u + error_x, v + slope * u + error_z
        return float((2 - a - d) / 4)


@pytest.mark.slow
def test_the_error_of_a_residue_beside_a_separatrix():
    system = load_system("chirikov")
    *_, torus = continue_torus(system, continued_fraction("0, 2, 1, 1, 1, 1, 1, 30"), stop=0.8)
    for convergent in ConvergentOrbits(system, torus).at(0.901):
        found = convergent.residue
        if found.period > 600:
            true_error = abs(residue_in_40_digits(convergent.orbit.pinned.cycle.points, 0.901) - found.residue)
            assert true_error < 3 * found.error < 1e-2  # The estimate is random, so the margin makes this test certain.
        if found.period > 1900:
            break
    assert found.period == 1971


def test_a_file_of_format_4_opens_whole():
    found = open_run(ROOT / "tests" / "fixtures" / "format-4.h5").header.bracket
    assert found.method == "residues"
    assert found.exists < found.estimate < found.lost
    outcomes = {test.eps: test.outcome for test in found.residues}
    assert (outcomes[found.exists], outcomes[found.lost]) == ("exists", "lost")
    assert all(0 < each.error < math.inf for test in found.residues for each in test.residues)


def test_residues_go_on_from_a_run_that_round_off_stopped():
    equations = {"x'": "y", "y'": "-x + a - y^2"}
    system = load_system(
        {"map": {"variables": ["x", "y"], "parameters": {"a": -0.5}, "equations": equations}}, continued="a"
    )
    run = run_system(system, {"x": -0.1, "y": -0.1}, "run.h5", start=-0.5, n_max=1024)
    assert run.status == "precision"
    found = bracket(run, 1e-2)
    assert run.torus().eps < found.exists < found.lost < found.exists + 0.005
