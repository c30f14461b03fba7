"""Three-dimensional figures as web pages, in a real browser if there is one."""

import io
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from playwright.sync_api import sync_playwright

from tests.support import case, write
from vptori_cli import InputError, invariant_circles, manifolds, periodic_orbit

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
NAME = "<b>bold & $2"


def test_the_tube_is_drawn_round_its_core():
    core, other = circles = invariant_circles(case("resonance"), (1, 0, 1))
    tube, first, second = (np.array(line.get_data_3d()) for line in circles.plot().axes[0].lines)
    assert np.nanmax(first[2]) == pytest.approx(core.points[2].max(), abs=1e-4)
    assert np.nanmax(second[2]) == pytest.approx(other.points[2].max(), abs=1e-4)
    assert -0.4 < np.nanmin(tube[0]) < -0.05 and 0.05 < np.nanmax(tube[0]) < 0.4


def test_a_flat_figure_is_no_page(cli):
    with pytest.raises(InputError, match="flat"):
        periodic_orbit("chirikov", {"x": 0.5}, eps=1).plot().savefig("orbit.html")
    said = cli("manifolds", case("chirikov"), "--near", "{x: 0.5}", "--eps", 1.5, "-o", "a.vtk", status=2).stderr
    assert "three variables" in said
    assert not list(Path().glob("*.html")) and not list(Path().glob("*.vtk"))


@pytest.mark.slow
@pytest.mark.skipif(not BROWSER, reason="no Chromium is installed")
def test_the_pages_in_a_browser(cli, spiral):
    named = write(case("bubble").read_text("utf-8"), f"{NAME}.yaml")
    cli("plot", "torus", spiral, "--view", "10,90", "-o", "torus.html")
    cli("circle", named, "--near", "{y: 0.3}", "-o", "circle.html")
    manifolds(case("bubble"), {"x": 0.3}, {"x": -0.3}).plot().savefig("sheets.html")
    shapes = {"torus": {"surface"}, "circle": {"scatter3d"}, "sheets": {"mesh3d", "scatter3d"}}
    flags = ["--disable-background-networking", "--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
    eye = "document.getElementById('figure').layout.scene.camera.eye"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER, args=flags)
        for name, expected in shapes.items():
            page = browser.new_page(viewport={"width": 600, "height": 450}, offline=True)
            events = []
            page.on("pageerror", lambda error: events.append(error))  # noqa: B023
            page.on("request", lambda request: events.append(request.url))  # noqa: B023
            address = Path(f"{name}.html").resolve().as_uri()
            page.goto(address)
            page.wait_for_selector("canvas")
            assert set(page.evaluate("document.getElementById('figure').data.map(each => each.type)")) == expected
            middle = imread(io.BytesIO(page.screenshot(path=f"{name}.png")))[130:350, 120:330, :3]
            assert np.mean(np.ptp(middle, axis=2) > 0.15) > 0.02  # The grid and the background are grey.
            assert events == [address]
            if name == "torus":
                before = page.evaluate(eye)
                assert np.degrees(np.arctan2(before["y"], before["x"])) == pytest.approx(90)
                page.mouse.move(220, 250)
                page.mouse.down()
                page.mouse.move(300, 250)
                page.mouse.up()
                page.wait_for_function(f"Math.abs({eye}.x) > 0.1")
            if name == "circle":
                assert page.text_content(".gtitle").startswith(named.stem)
            page.close()
