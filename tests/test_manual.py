"""The manual's own commands, and the package as a user installs it."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.support import GOLDEN_BREAKUP, ROOT, SPEC, write

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def shell(script):
    done = subprocess.run(["sh", "-ec", script], env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


# The second ε_cr is from a separate prototype's long orbits, and the third from Greene's criterion.
@pytest.mark.parametrize(
    ("page", "eps_cr"), [("README.md", GOLDEN_BREAKUP), ("docs/tutorial.md", 0.02577), ("docs/own-systems.md", 0.3715)]
)
@pytest.mark.slow
def test_commands(page, eps_cr):
    """Runs every block that uses only vptori. A YAML block that starts with a file's name is saved first."""
    for text in blocks(page, "yaml"):
        if name := re.match(r"# (\S+\.yaml)\n", text):
            write(text, name[1])
    scripts = [text for text in blocks(page, "sh") if text.startswith("vptori")]
    printed = shell("".join(scripts))
    intervals = re.findall(r"^ε_cr +\S+ in \[(\S+), (\S+)\]", printed, re.MULTILINE)
    assert any(float(low) < eps_cr < float(high) < 1.1 * float(low) for low, high in intervals), printed


def test_python_examples():
    assert "0.02 1.6759" in subprocess.check_output(
        [sys.executable, "-c", "".join(blocks("docs/python.md", "python"))], text=True
    )


def test_the_example_of_a_function():
    printed = subprocess.check_output([sys.executable, "-c", *blocks("docs/fields.md", "python")], text=True)
    assert float(printed) == pytest.approx(GOLDEN_BREAKUP, abs=0.005)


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
