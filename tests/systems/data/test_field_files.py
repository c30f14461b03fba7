"""Equilibria and coils that are written here, against closed forms and quadratures."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from freeqdsk import geqdsk
from scipy.integrate import solve_ivp
from scipy.special import ellipe, ellipk

from tests.support import TAU, write
from vptori_cli import InputError, coil_field, load_system, periodic_orbit, scan, tabulate

MU0 = 2e-7 * TAU
# Solov'ev's equilibrium: ψ = C ((R² − R₀²)²/4 + (R² − R₁²) Z²/K²), with a constant F. Its X points are at R = R₁.
C, R0, R1, K, F = 0.06, 3.0, 1.9, 1.3, 7.0
X_POINT = R1, K * np.sqrt((R0**2 - R1**2) / 2)


def flux(r, z):
    return C * ((r**2 - R0**2) ** 2 / 4 + (r**2 - R1**2) * z**2 / K**2)


def surface(radius, count=400):
    """The curve through (radius, 0), and the size of ∇ψ on it."""
    angles = TAU * (np.arange(count) + 0.5) / count
    width = radius**2 - R0**2
    r = np.sqrt(R0**2 + width * np.cos(angles))
    z = K * width / 2 * np.sin(angles) / np.sqrt(r**2 - R1**2)
    return r, z, np.hypot(flux(r + 1e-20j, z).imag, flux(r, z + 1e-20j).imag) * 1e20


def loop_integral(r, z, values):
    slope = np.fft.ifft(np.fft.fft(r + 1j * z) * 1j * np.fft.fftfreq(len(r), 1 / len(r)))
    return TAU * np.mean(abs(slope) * values)


def safety_factor(radius):
    r, z, gradient = surface(radius)
    return loop_integral(r, z, F / (r * gradient)) / TAU


def equilibrium(sign=1, factor=1, current_sign=1, boundary=True, **changes):
    r, z, gradient = surface(3.6)
    grid = np.meshgrid(np.linspace(1.5, 4.1, 33), np.linspace(-2.6, 2.6, 49), indexing="ij")
    data = {"nx": 33, "ny": 49, "rdim": 2.6, "zdim": 5.2, "rcentr": R0, "rleft": 1.5, "zmid": 0.0, "rmagx": R0}
    data |= {"zmagx": 0.0, "simagx": 0.0, "sibdry": sign * factor * flux(3.6, 0), "bcentr": F / R0}
    data |= {"cpasma": current_sign * loop_integral(r, z, gradient / r) / MU0, "psi": sign * factor * flux(*grid)}
    data |= {"fpol": np.full(33, F), "pres": np.zeros(33), "qpsi": np.full(33, safety_factor(3.001))}
    with open("g.solovev", "w") as file:
        geqdsk.write(data | ({"rbdry": r, "zbdry": z} if boundary else {}) | changes, file)
    return write("field: {geqdsk: g.solovev}")


def coil_file(coils, periods=1, name="coils.test", digits=15):
    """Write pairs of points (m, 3) and a current. Each coil is in a group of its own."""
    lines = [f"periods {periods}", "begin filament", "mirror NIL"]
    for group, (points, current) in enumerate(coils, 1):
        rows = [" ".join(f"{x:.{digits}E}" for x in point) for point in points]
        lines += [f"{row} {current}" for row in rows] + [f"{rows[0]} 0.0 {group} coil{group}"]
    return write("\n".join([*lines, "end", ""]), name)


def helices(count=60):
    """The two pairs of helical coils of a stellarator with five periods, and a central wire."""
    phi = 2 * TAU * np.arange(2 * count) / (2 * count)
    coils = []
    for phase, current in ((0, 1e5), (np.pi / 2, -1e5)):
        r, z = 3 + 0.6 * np.cos(2.5 * phi + phase), 0.6 * np.sin(2.5 * phi + phase)
        coils.append((np.column_stack([r * np.cos(phi), r * np.sin(phi), z]), current))
    return coils


def stellarator(coils=None, **options):
    path = Path(coil_file(coils or helices(), 5, **options))
    path.write_text(path.read_text().replace("end\n", "0 0 -1 9e6\n0 0 1 0 9 wire\nend\n"))
    return path


def cylindrical(system, point, **parameters):
    """B_R, B_Z and B_phi."""
    toroidal = system.density(point, parameters)
    return np.r_[system(point, parameters)[:2] / point[0], 1] * toroidal


@pytest.mark.parametrize(
    ("sign", "factor", "boundary"), [(1, 1, True), (-1, 1, True), (1, TAU, True), (-1, TAU, False)]
)
@pytest.mark.parametrize("current_sign", [1, -1])
def test_every_convention_of_the_flux_gives_the_same_field(sign, factor, boundary, current_sign):
    system = load_system(equilibrium(sign, factor, current_sign, boundary))
    # A current towards increasing φ gives a field that points down on the outboard side.
    expected = [0, -current_sign * C * (3.4**2 - R0**2), F / 3.4]
    assert cylindrical(system, [3.4, 0, 0]) == pytest.approx(expected, abs=1e-7)


def test_an_equilibrium_gives_its_axis_its_safety_factor_and_its_x_point(cli):
    spec = equilibrium()
    rows = cli.json("scan", spec, "--line", "R=3.1:3.73:4")
    expected = [safety_factor(row["point"]["R"]) for row in rows]
    assert [-1 / row["iota"] for row in rows] == pytest.approx(expected, rel=1e-5)
    (axis,) = cli.json("periodic", spec, "--near", "{R: 3.1, Z: 0.1}")
    assert (axis["points"][0]["R"], -1 / axis["iota"]) == pytest.approx((R0, safety_factor(3.0001)), rel=1e-5)
    (saddle,) = cli.json("periodic", spec, "--near", "{R: 1.95, Z: 2.1}")
    assert (saddle["points"][0]["R"], saddle["points"][0]["Z"]) == pytest.approx(X_POINT, abs=1e-6)


def test_a_surface_becomes_a_vmec_boundary_after_the_equilibrium_has_gone(cli):
    spec = equilibrium()
    cli("continue", spec, "-o", "run.h5", "--set", "through={R: 3.6, Z: 0}", "--set", "epsilon.stop=0")
    Path("g.solovev").unlink()
    assert -1 / cli.json("analyze", "run.h5")["iota"] == pytest.approx(safety_factor(3.6), rel=1e-5)
    boundary = cli.json("export", "run.h5", "-o", "input.solovev", "--ntor", 0)["boundary"]
    r, z, gradient = surface(3.6)
    assert boundary["current"] == pytest.approx(loop_integral(r, z, gradient / r) / MU0, rel=1e-5)
    assert "RBC(0,1)" in Path("input.solovev").read_text().replace(" ", "")


def test_the_picture_of_a_scan_shows_iota_and_starts_off_the_grid_are_named(caplog):
    section, profile = scan(equilibrium(), {"R": [3.3, 330]}).plot().axes[:2]
    assert (section.get_aspect(), profile.get_ylabel()) == (1, "ι")
    assert profile.lines[0].get_ydata() == pytest.approx([-1 / safety_factor(3.3)], rel=1e-5)
    assert "R is outside the system's domain, 1.5 to 4.1, at 1 of the 2 starts" in caplog.text


def test_the_flux_on_the_axis_and_on_the_boundary_may_be_exchanged():
    expected = load_system(equilibrium(fpol=np.linspace(F, 6, 33)))([3.3, 0.1, 0])
    exchanged = equilibrium(fpol=np.linspace(F, 6, 33), simagx=flux(3.6, 0), sibdry=0.0)
    assert load_system(exchanged)([3.3, 0.1, 0]) == pytest.approx(expected)


def test_a_faulty_equilibrium_is_refused():
    with pytest.raises(InputError, match=r"inconsistent.* 3 from its plasma current"):
        load_system(equilibrium(factor=3))
    spec = equilibrium()
    Path("g.solovev").write_text(Path("g.solovev").read_text()[:9000])
    with pytest.raises(InputError, match=r"field\.geqdsk: .* damaged"):
        load_system(spec)


def loop_field(radius, current, r, z):
    """B_R and B_Z of a circular loop, by elliptic integrals."""
    outer, inner = (radius + r) ** 2 + z**2, (radius - r) ** 2 + z**2
    k, e = ellipk(1 - inner / outer), ellipe(1 - inner / outer)
    radial = z / r * ((radius**2 + r**2 + z**2) / inner * e - k)
    return 2e-7 * current / np.sqrt(outer) * np.array([radial, (radius**2 - r**2 - z**2) / inner * e + k])


def test_circles_wires_and_polygons_have_their_fields():
    text = "periods 1\n2.0 0 0.5 1D6 1 loop\n0 0 -1 5e6\n0 0 1 0 2 wire\nend"
    system = coil_field(write(text, "coils.a"), scale={"loop": "eps", 2: 2})
    expected = [*0.3 * loop_field(2, 1e6, 1.5, -0.3), 2 / 1.5]
    assert cylindrical(system, [1.5, 0.2, 1.0], eps=0.3) == pytest.approx(expected, rel=1e-12)
    # In the middle of a square of the side a, the field is 2√2 μ₀I/πa.
    square = [(2, 0, -1), (2, 0, 1), (4, 0, 1), (4, 0, -1)]
    assert coil_field(coil_file([(square, 1e6)])).density([3, 0, 0], {}) == pytest.approx(2**0.5 * MU0 * 1e6 / np.pi)


def test_smooth_coils_are_taken_as_simsopt_gives_them():
    waves = np.exp(1j * TAU * np.arange(100) / 100)
    points = np.column_stack([2 * waves.real, 2 * waves.imag, 0 * waves.real])
    curve = SimpleNamespace(gamma=lambda: points, gammadash=lambda: TAU * np.cross([0, 0, 1], points))
    coil = SimpleNamespace(curve=curve, current=SimpleNamespace(get_value=lambda: 1e6))
    system = coil_field(SimpleNamespace(coils=[coil]), periods=4)
    field = dict(system.definition.tables)["coils1_x"].function.field(np.array([1.0, 0, 0.4]))
    assert field[[0, 2]] == pytest.approx(loop_field(2, 1e6, 1.0, 0.4), rel=1e-12)


def test_the_gradient_of_coils_agrees_with_differences():
    system = coil_field(stellarator())
    point = np.array([[3.1], [0.05], [0.3]])
    parameters = {"eps": 0.0, "time_scale": 1.0}
    steps = 1e-5 * np.eye(3)
    differences = (system(point + steps) - system(point - steps)) / 2e-5
    assert system.jacobian(point, parameters)[:, :3, 0] == pytest.approx(differences, abs=1e-8)


def test_a_stellarator_has_the_transform_that_a_separate_tracer_finds():
    coils = helices()
    ends = np.vstack([np.hstack([points, np.roll(points, -1, 0)]) for points, _ in coils])
    currents = np.repeat([current for _, current in coils], len(coils[0][0]))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    sides = ends[:, 3:] - ends[:, :3]
    sources = ends[:, :3] + np.multiply.outer((nodes + 1) / 2, sides)

    def rates(phi, state):
        axes = np.array([[np.cos(phi), np.sin(phi), 0], [0, 0, 1], [-np.sin(phi), np.cos(phi), 0]])
        r = state @ axes[:2] - sources
        terms = np.cross(sides, r) * (currents / np.linalg.norm(r, axis=2) ** 3)[..., None]
        b = axes @ (1e-7 * weights / 2 @ terms.sum(1)) + [0, 0, 1.8 / state[0]]
        return state[0] * b[:2] / b[2]

    def image(point):
        return solve_ivp(rates, [0, TAU / 5], point, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]

    system = coil_field(stellarator(), domain={"R": (2.7, 3.3), "Z": (-0.3, 0.3)})
    axis = periodic_orbit(system, {"R": 3, "Z": 0})
    point = axis.points[:2, 0]
    assert image(point) == pytest.approx(point, abs=1e-8)
    trace = sum((image(point + step) - image(point - step)) @ step for step in 1e-4 * np.eye(2)) / 2e-8
    assert abs(axis.iota) == pytest.approx(5 * np.arccos(trace / 2) / TAU, rel=1e-4)
    line = {"R": [point[0] + 0.005, 3.1]}
    direct, from_table = (scan(each, line)["iota"] for each in (system, tabulate(system, 24)))
    assert direct[0] == pytest.approx(axis.iota, rel=1e-2)
    assert from_table == pytest.approx(direct, rel=1e-3)


def test_rounded_coils_keep_their_periods_and_an_error_field_breaks_them(caplog):
    assert coil_field(stellarator(digits=6)).definition.forcing == pytest.approx(TAU / 5)
    assert not caplog.text
    (first, current), second = helices()
    shifted = stellarator([(first + np.array([1e-4, 0, 0]), current), second])
    assert coil_field(shifted).definition.forcing == pytest.approx(TAU)
    assert "states 5 periods" in caplog.text
    assert coil_field(shifted, 5).definition.forcing == pytest.approx(TAU / 5)
    assert "removes an error field" in caplog.text
    with pytest.raises(InputError, match="do not have 3 periods"):
        coil_field(shifted, 3)


def test_coils_are_added_to_an_equilibrium_and_their_current_is_continued(cli):
    equilibrium()
    write("periods 1\n5.0 0 0 1e5 1 vertical\nend", "coils.vertical")
    spec = write("field: {geqdsk: g.solovev, coils: coils.vertical, scale: 2*eps}\nthrough: {R: 3.3, Z: 0}")
    system = load_system(spec)
    change = cylindrical(system, [3.4, 0.2, 0], eps=0.5) - cylindrical(system, [3.4, 0.2, 0], eps=0)
    assert change == pytest.approx([*loop_field(5, 1e5, 3.4, 0.2), 0], abs=1e-12)
    assert cli.json("continue", spec, "--set", "epsilon.stop=0.02")["last_eps"] == 0.02
    write("periods 1\n5.0 0 0 2e5 1 vertical\nend", "coils.vertical")
    assert "the data of the field have changed" in cli("continue", spec, status=2).stderr


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
        lambda text: text.upper().replace("E+", "D+").replace(" ", "\t"),
        lambda text: "&MGRID_NLI\n task = 'MGRID'\n/\n** coils_dot_starts_below **\n" + text.replace("end\n", ""),
        lambda text: re.sub(r" \d coil\d", "", text),
    ],
    ids=["Windows", "Fortran", "namelist", "no groups"],
)
def test_the_forms_of_a_coil_file_agree(edit):
    path = Path(coil_file(helices(10)))
    expected = coil_field(path)([3.1, 0.1, 0.2])
    Path("coils.other").write_bytes(edit(path.read_text()).encode())
    assert coil_field("coils.other")([3.1, 0.1, 0.2]) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("edit", "keys", "cause"),
    [
        (lambda text: text[:-200], "", "cut short|expected `x y z"),
        (lambda text: text.replace("periods 1\n", ""), "", "begins with `periods N`"),
        (lambda text: text.replace("NIL", "Z"), "", "write out all the coils"),
        (lambda text: text.replace("100000.0", "nan", 1), "", r"coils.test:4: expected"),
        (lambda text: text.replace(".", ","), "", r"coils.test:4: "),
        (lambda text: text.replace(" 1 coil1", ""), "", "the current changes"),
        (str, ", scale: {coil3: 2}", "field.scale.coil3: there is no such group"),
        (str, ", scale: amps", "field.scale: unknown parameter 'amps'"),
        (str, ", scale: 0", "no coil carries a current"),
        (str, ", domain: {r: [1, 2]}", "field.domain.r: unknown variable"),
    ],
)
def test_a_faulty_coil_file_or_field_is_refused(edit, keys, cause):
    path = Path(coil_file(helices(10)))
    path.write_text(edit(path.read_text()))
    with pytest.raises(InputError, match=cause):
        load_system(write(f"field: {{coils: coils.test{keys}}}"))
