import numpy as np
import pytest

from tests.support import standard_map
from vptori_cli import continue_torus, farey, load_system
from vptori_cli.periodic.symmetric import SymmetricFamily


def test_a_periodic_orbit_closes_and_has_the_residue_of_finite_differences():
    system = load_system("standard-vp")
    family, flat = SymmetricFamily(system, (12, 28, 37)), next(continue_torus(system, farey("ll")))
    found = family.continued(family.solve(0.0, np.r_[flat.mean[2], flat.parameters["delta"]])[0], 0.02)

    def after_a_period(point):
        for _ in range(37):
            point = standard_map(*point, eps=0.02, delta=found.unknowns[1])
        return np.array(point)

    start = np.array([0, 0, found.unknowns[0]])
    trace = sum((after_a_period(start + h) - after_a_period(start - h)) @ h / 2e-14 for h in 1e-7 * np.eye(3))
    assert after_a_period(start) - start == pytest.approx([12, 28, 0], abs=1e-10)
    assert found.residue == pytest.approx((3 - trace) / 4, abs=1e-5)
