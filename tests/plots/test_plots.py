"""What each figure shows, against the Fourier series of the torus summed with plain NumPy."""

import shutil
from dataclasses import replace

import matplotlib.image
import numpy as np
import pytest
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d import Axes3D
from scipy.spatial import KDTree

from tests.support import TAU, series

# For each example: its settings, the printed names of its variables, and the index of its action.
EXAMPLES = {
    "spiral": (("grid.n_max=256", "epsilon.include=[0.01]"), ("x₁", "x₂", "z"), 2),
    "chirikov": (("grid.n_max=65536",), ("x", "z"), 1),
    "two-wave": (("grid.n_max=160",), ("x", "t", "z"), 2),
    "standard-4d": ((), ("x₁", "x₂", "x₃", "z"), 3),
    "tube": ((), ("x₁", "x₂", "z"), 2),
    "pendulum": (("grid.n_max=96",), ("x", "p", "t"), 1),
}
QUICK = ("spiral", "chirikov")
each_example = pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in EXAMPLES]
)


@pytest.fixture
def run(shared_run, name):
    return shared_run(name, *EXAMPLES[name][0])


@pytest.fixture
def plot(cli, run, monkeypatch):
    """Runs `vptori plot`, checks that the picture is not blank, and returns the figure that was saved."""
    figures = []
    savefig = Figure.savefig

    def record(figure, *arguments, **options):
        figures.append(figure)
        savefig(figure, *arguments, **options)

    def draw(kind):
        cli("plot", kind, run.path, "-o", "figure.png", "--dpi", 50)
        colours = matplotlib.image.imread("figure.png")[..., :3]
        assert (np.ptp(colours, axis=-1) > 0.2).sum() > 50
        return figures[-1]

    monkeypatch.setattr(Figure, "savefig", record)
    return draw


def labels(axes):
    return axes.get_xlabel(), axes.get_ylabel()


def assert_in_view(axes, x, y):
    for values, (low, high) in ((x, axes.get_xlim()), (y, axes.get_ylim())):
        assert low <= np.min(values) < np.max(values) <= high


def in_the_slice(run, theta):
    """Complete the first two angles: a figure holds any further angle where S is greatest."""
    held = np.array(run.entries[-1].measures.theta_max[2:])
    return np.vstack([theta, np.outer(held, np.ones(theta.shape[1]))])


def log_stretch(torus, theta):
    """The logarithm of S, which is the square of the largest singular value of Dk."""
    waves = np.exp(1j * TAU * (torus.modes @ theta))
    columns = [((1j * TAU * mode * torus.coefficients) @ waves).real.T for mode in torus.modes.T]
    return 2 * np.log(np.linalg.norm(torus.winding + np.stack(columns, -1), 2, axis=(1, 2)))


@each_example
def test_torus(plot, run, name, monkeypatch):
    _, names, action = EXAMPLES[name]
    torus = run.torus()
    surfaces = []
    plot_surface = Axes3D.plot_surface

    def record(axes, *points, **options):
        surfaces.append(np.array(points))
        return plot_surface(axes, *points, **options)

    monkeypatch.setattr(Axes3D, "plot_surface", record)
    figure = plot("torus")
    axes = figure.axes[0]
    shown = [*np.delete(range(len(names)), action)[:2], action]
    if len(torus.omega) == 1:
        points = np.array(axes.lines[0].get_data())
        assert labels(axes) == names
    else:
        (points,) = surfaces
        assert [*labels(axes), axes.get_zlabel()] == [names[row] for row in shown]
        assert figure.axes[1].get_ylim() == pytest.approx((points[2].min(), points[2].max()))

    # The first and the last point of each angle are a whole turn apart, which closes the curve or surface.
    last = points.shape[1] - 1
    index = np.random.default_rng(0).integers(last, size=(points.ndim - 1, 30))
    index[:, :2] = [0, last]
    assert points[:, *index] == pytest.approx(series(torus, in_the_slice(run, index / last))[shown], abs=1e-8)
    assert_in_view(axes, *points[:2])
    assert f"{torus.eps:.6g}" in figure.get_suptitle()


@each_example
def test_stretch(plot, run):
    torus = run.torus()
    axes = plot("stretch").axes[0]
    random = np.random.default_rng(0)
    if len(torus.omega) == 1:
        angles, values = axes.lines[0].get_data()
        index = random.integers(len(values), size=30)
        theta = angles[None, index]
        drawn = values[index]
        marked = np.array([axes.lines[1].get_xdata()])
        assert labels(axes) == ("θ", "log S")
    else:
        (image,) = axes.images
        values = np.asarray(image.get_array())
        left, right, bottom, top = image.get_extent()
        rows, columns = random.integers(len(values), size=(2, 30))
        theta = np.array(
            [
                left + (right - left) * (columns + 0.5) / len(values),
                bottom + (top - bottom) * (rows + 0.5) / len(values),
            ]
        )
        drawn = values[rows, columns]
        marked = np.array(axes.lines[0].get_data())
        assert (image.origin, axes.get_ylim(), labels(axes)) == ("lower", (0, 1), ("θ₁", "θ₂"))
    assert axes.get_xlim() == (0, 1)
    assert drawn == pytest.approx(log_stretch(torus, in_the_slice(run, theta)), abs=1e-6)

    # The middle of the marked orbit is the maximum of S.
    (peak,) = log_stretch(torus, in_the_slice(run, marked[:, [marked.shape[1] // 2]]))
    assert peak == pytest.approx(np.log(run.entries[-1].measures.max_stretch), abs=1e-3)
    assert values.max() < peak + 1e-3


@each_example
def test_spectrum(plot, run, name):
    _, names, action = EXAMPLES[name]
    torus = run.torus()
    modes = torus.modes[1:]
    amplitudes = abs(torus.coefficients[action, 1:]) / 2  # each coefficient stands for the two modes ±j
    figure = plot("spectrum")
    axes = figure.axes[0]
    assert names[action] in figure.axes[-1].get_ylabel().rstrip("|").split()
    if len(torus.omega) == 1:
        assert np.array_equal(axes.lines[0].get_data(), [abs(modes[:, 0]), amplitudes])
        assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
        assert abs(modes).max() <= axes.lines[1].get_xdata()[0] <= run.entries[-1].convergence.grid.points / 2
        return

    # A pixel shows the largest of the modes that lie in it.
    (image,) = axes.images
    digits = image.get_array().filled(-np.inf)
    left, right, bottom, top = image.get_extent()
    for sign in (1, -1):
        j1, j2 = sign * modes[amplitudes > 0, :2].T
        columns = (j1 - left) / (right - left) * digits.shape[1]
        rows = (j2 - bottom) / (top - bottom) * digits.shape[0]
        # A mode on the border of two pixels may be drawn in either.
        sides = [(a, b) for a in (-1e-6, 1e-6) for b in (-1e-6, 1e-6)]
        drawn = np.max([digits[(rows + a).astype(int), (columns + b).astype(int)] for a, b in sides], 0)
        assert (drawn > np.log10(amplitudes[amplitudes > 0]) - 1e-9).all()
        assert_in_view(axes, j1, j2)
    assert digits.max() == pytest.approx(np.log10(amplitudes.max()))
    assert np.isin(digits[np.isfinite(digits)].round(6), np.log10(amplitudes[amplitudes > 0]).round(6)).all()
    assert image.origin == "lower"
    assert [label[-2:] for label in labels(axes)] == ["j₁", "j₂"]


def section_curve(torus, cut):
    """The curve on the torus where the angles `cut` are 0, from the 400 strongest modes."""
    kept = np.r_[0, 1 + np.argsort(-abs(torus.coefficients[:, 1:]).max(0))[:400]]
    torus = replace(torus, modes=torus.modes[kept], coefficients=torus.coefficients[:, kept])
    theta = np.zeros((len(torus.omega), 500))
    theta[0] = np.arange(500) / 500
    for _ in range(15 if cut else 0):
        theta[1:] -= 0.7 * np.linalg.solve(torus.winding[cut, 1:], series(torus, theta)[cut])
    return series(torus, theta)


@each_example
def test_section(plot, run, name):
    _, names, action = EXAMPLES[name]
    torus = run.torus()
    axes = plot("section").axes[0]
    above, below, on = (np.array(line.get_data()) for line in axes.lines)
    curve = section_curve(torus, [row for row in range(1, len(names)) if row != action])[[0, action]]
    period = torus.winding[0, 0]
    if period:
        curve[0] %= period
    size = np.ptp(curve, axis=1)

    # The orbit on the torus lies on the curve and covers it. A map's section is a slab, which has some thickness.
    # A slab across two angles must be thicker to catch as many points.
    thickness = 0.15 if len(torus.omega) == 3 else 0.05
    assert KDTree(curve.T / size).query(on.T / size)[0].max() < thickness
    assert KDTree(on.T / size).query(curve.T / size)[0].max() < 0.05
    if period:
        assert (above[1] > np.interp(above[0], *curve, period=period)).mean() > 0.99
        assert (below[1] < np.interp(below[0], *curve, period=period)).mean() > 0.99
    assert labels(axes) == (names[0], names[action])
    assert_in_view(axes, *on)
    assert np.ptp(axes.get_ylim()) < 3 * size[1]


@pytest.mark.parametrize("name", ["spiral"])
def test_convergence(plot, run):
    residuals, defects = plot("convergence").axes
    stored = run.entries[-1].convergence
    for axes, values in ((residuals, stored.errors), (defects, stored.solvability_defects)):
        steps, drawn = axes.lines[0].get_data()
        assert list(steps) == list(range(len(values)))
        assert np.array_equal(np.ma.filled(drawn, 0), np.abs(values))
        assert axes.get_yscale() == "log"
    assert_in_view(residuals, *residuals.lines[0].get_data())
    assert stored.errors[-1] < 1e-12 < stored.errors[0]


@pytest.mark.parametrize("name", QUICK)
def test_pole(cli, plot, run):
    (fit,) = cli.json("fit-epscr", shutil.copy(run.path, "run.h5"))
    (axes,) = plot("pole").axes
    distances, stretches = np.array(axes.lines[0].get_data(), float)
    assert distances == pytest.approx([fit["eps_cr"] - entry.eps for entry in run.entries])
    assert stretches == pytest.approx([entry.measures.max_stretch for entry in run.entries])
    x, y = axes.lines[-1].get_data()
    assert y == pytest.approx(fit["kappa"] / x ** fit["beta"])
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    assert f"{fit['beta']:.2f}" in axes.get_legend().get_texts()[0].get_text()
    assert_in_view(axes, distances, stretches)
