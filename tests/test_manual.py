"""The manual's own commands, and the package as a user installs it."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import nbclient
import nbformat
import pytest
import yaml

import vptori_cli
from tests.support import GOLDEN_BREAKUP, ROOT, SPEC, has_number, write
from vptori_cli import open_run
from vptori_cli.cli.app import COMMANDS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def shell(script):
    done = subprocess.run(["sh", "-ec", script], env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def run_page(page):
    """Run every block of a page that starts with vptori. A YAML block that starts with a file's name is saved first."""
    for text in blocks(page, "yaml"):
        if name := re.match(r"# (\S+\.yaml)\n", text):
            write(text, name[1])
    return shell("".join(text for text in blocks(page, "sh") if text.startswith("vptori")))


def intervals_in(printed):
    return [tuple(map(float, ends)) for ends in re.findall(r"^ε_cr +\S+ in \[(\S+), (\S+)\]", printed, re.MULTILINE)]


@pytest.mark.slow
def test_the_readme():
    ((lower, upper),) = intervals_in(run_page("README.md"))
    assert lower < GOLDEN_BREAKUP < upper < 1.001 * lower


@pytest.mark.slow
def test_the_tutorial():
    """Both values of ε_cr come from independent programs."""
    printed = run_page("docs/tutorial.md")
    circle = open_run("runs/mine.h5").header.bracket
    assert circle.exists < 1.4277 < circle.lost < 1.001 * circle.exists
    torus = open_run("runs/spiral.h5").header.bracket
    assert torus.exists < 0.02577 < torus.lost < 1.02 * torus.exists
    assert has_number(printed, 3.743644e-5, rel=1e-6)


@pytest.mark.slow
def test_the_page_on_own_systems():
    run_page("docs/own-systems.md")
    found = open_run("runs/kicked.h5").header.bracket
    # Orbits of length 1e7 confirm the torus at 0.37235 and lose it at 0.37271. Greene's estimate is 0.3% lower.
    assert found.exists < 0.3725 < found.lost < 1.03 * found.exists


@pytest.mark.slow
def test_the_page_on_transport():
    printed = run_page("docs/transport.md")
    assert all(has_number(printed, value, rel=1e-5) for value in (4.091763, 2.514083e-4, 1.850319e-4, 3.641656e-3))
    assert all(has_number(printed, value, rel=1e-5) for value in (7.7678936e-4, 1.28833e-5, 7.8021e-4))
    assert has_number(printed, 0.129, abs=5e-4)


@pytest.mark.slow
def test_the_page_on_exploring():
    write(blocks("docs/tutorial.md", "yaml")[0], "mine.yaml")
    shell("vptori init chirikov")
    ((lower, upper),) = intervals_in(run_page("docs/exploring.md"))
    assert lower < GOLDEN_BREAKUP < upper
    assert open_run("edge.h5").entries


@pytest.mark.slow
def test_the_page_on_sweeps():
    write(SPEC + "grid: {n_max: 32}\n")
    printed = run_page("docs/sweeps.md")
    assert len(re.findall(r"^runs/spec-\w+\.h5", printed, re.MULTILINE)) == 4
    assert Path("critical.png").exists()


GALLERY = dict(re.findall(r"^### (\S+)\n(.*?)(?=^##|\Z)", (ROOT / "docs/gallery.md").read_text("utf-8"), re.M | re.S))


def test_the_gallery_has_every_example():
    assert set(GALLERY) == {path.stem for path in (ROOT / "configs").glob("*.yaml")}


@pytest.mark.parametrize("name", GALLERY)
@pytest.mark.slow
def test_an_example_of_the_gallery(name):
    entry = GALLERY[name]
    printed = shell(re.search(r"```sh\n(.*?)```", entry, re.DOTALL)[1])
    if expected := re.search(r"ε_cr ≈ ([0-9.]+[0-9])", entry):
        ((lower, upper),) = intervals_in(printed)
        assert lower < float(expected[1]) < upper
    elif expected := re.search(r"last torus is at ([0-9.]+[0-9])", entry):
        assert open_run(f"runs/{name}.h5").entries[-1].eps == float(expected[1])
    elif expected := re.search(r"has the volume ([0-9.]+[0-9])", entry):
        assert has_number(printed, float(expected[1]), rel=1e-5)
    else:
        rows = int(re.search(r"summary has (\d+) rows", entry)[1])
        assert len(Path(f"runs/{name}/summary.csv").read_text().splitlines()) == 1 + rows


def test_the_reference_names_every_command_and_public_name():
    commands, python = ((ROOT / "docs" / name).read_text("utf-8") for name in ("commands.md", "python.md"))
    assert [name for name in COMMANDS if not re.search(rf"^## .*`{name}\b", commands, re.MULTILINE)] == []
    assert [name for name in vptori_cli.__all__ if f"`{name}`" not in python] == []


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == vptori_cli.__version__


def test_python_examples():
    assert "0.02 1.6759" in subprocess.check_output(
        [sys.executable, "-c", "".join(blocks("docs/python.md", "python"))], text=True
    )


@pytest.mark.slow
def test_the_example_of_a_function():
    printed = subprocess.check_output([sys.executable, "-c", *blocks("docs/own-systems.md", "python")], text=True)
    assert float(printed) == pytest.approx(GOLDEN_BREAKUP, abs=0.005)


@pytest.mark.slow
def test_the_notebook():
    notebook = nbformat.read(ROOT / "examples" / "from-a-function.ipynb", 4)
    nbclient.execute(notebook)
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in each for each in shown) == 2
    assert sum("text/html" in each for each in shown) == 2
    found = open_run("golden.h5").header.bracket
    assert found.exists < GOLDEN_BREAKUP < found.lost < 1.011 * found.exists


@pytest.mark.slow
def test_the_shell_sweep():
    table = shell(f"sh '{ROOT}/configs/farey-sweep.sh' {write(SPEC + 'grid: {n_max: 48}')} 4")
    assert re.findall(r"^runs/spec-(\w+)\.h5", table, re.MULTILINE) == ["ll", "llrl", "rrl", "rrll"]


def prose(page):
    """The text of a page without its code blocks, in which `#` starts a comment and not a heading."""
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    """The anchors that GitHub gives to the headings of a page. A repeated heading gets -1, -2 and so on."""
    headings = re.findall(r"^#+ +(.*?) *$", prose(page), re.MULTILINE)
    names = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
    return {f"{name}-{names[:i].count(name)}" if name in names[:i] else name for i, name in enumerate(names)}


def broken_links(page):
    broken = []
    for link in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"]+)', prose(page)):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_the_link_check_finds_missing_files_and_anchors():
    write("# Greene's `ε_cr`\n```sh\n# comment\n```\n", "other.md")
    page = write("# Top\n[a](#top) [b](other.md#greenes-ε_cr) [c](#end) [d](other.md#comment) [e](lost.md)", "page.md")
    assert broken_links(page) == ["#end", "other.md#comment", "lost.md"]


@pytest.mark.slow
def test_the_wheel_works_away_from_the_checkout():
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", Path.cwd()], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(Path().glob("*.whl"))) as wheel:
        wheel.extractall("site")
    run = f"PYTHONPATH=site '{sys.executable}'"
    assert shell(f"{run} -c 'import vptori_cli; print(vptori_cli.__file__)'").startswith(str(Path.cwd()))
    assert "0.001" in shell(
        f"{run} -m vptori_cli init; {run} -m vptori_cli continue spiral.yaml --set epsilon.stop=0.001"
    )
