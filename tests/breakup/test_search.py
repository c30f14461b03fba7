import pytest

from tests.support import CIRCLE, GAMMA, GOLDEN_BREAKUP, case, mentions, snapshot, write


@pytest.mark.slow
def test_the_golden_circle_lasts_longest_and_its_spec_runs(cli):
    spec = write(CIRCLE + "grid: {n_max: 4096}\n")
    found = cli.json("search", spec, "--within", "0.5:0.7", "-o", "best.yaml")
    assert found["omega"] == pytest.approx([GAMMA], abs=1e-4)
    assert 0.970 < found["exists"] < GOLDEN_BREAKUP < found["lost"]
    assert found["parameters"]["eps"] == found["exists"]
    again = cli.json("continue", "best.yaml")
    assert again["omega"] == found["omega"]
    assert max(again["lower"], found["exists"]) < min(again["upper"], found["lost"])  # residues against long orbits


@pytest.mark.slow
def test_a_search_that_starts_far_from_integrable_and_the_line_that_it_prints(cli):
    spec = case("search-down")
    lines = cli("search", spec, "--within", "3.3:3.45", "--width", 0.01, "--set", "grid.n_max=2048").stdout.splitlines()
    omega, exists, lost = (float(line.split()[-1]) for line in lines[:3])
    assert omega == pytest.approx(4 - GAMMA, abs=1e-4)
    assert 73 < lost < exists < 76
    pasted = write(spec.read_text(encoding="utf-8") + lines[3] + "\n")
    assert cli.json("continue", pasted, "--set", "grid.n_max=1024")["omega"] == pytest.approx([omega], abs=1e-7)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("spiral", ["--within", "0:1"], "--within 2 1"),
        ("chirikov", ["--within", "0.5:0.5"], "--within 0.5:0.5"),
        ("henon", ["--within", "0.3:0.4"], "rotational scan"),
        ("chirikov", ["--within", "0.5:0.7", "-o", "spec.yaml"], "spec.yaml search"),
    ],
)
def test_refusals(cli, name, options, cause):
    write("mine")
    before = snapshot()
    assert mentions(cli("search", case(name), *options, status=2).stderr, cause)
    assert snapshot() == before
