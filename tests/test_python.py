"""The Python interface, as a new user meets it."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support import GAMMA, TAU
from vptori_cli import InputError, continue_torus, farey, load_system, torus_through


def test_each_system_keeps_its_own_value_of_the_continued_parameter():
    tori = [torus_through(load_system("chirikov", {"eps": eps}), {"x": 0, "z": 0.6565}) for eps in (0.1, 0.5)]
    assert [torus.eps for torus in tori] == [0.1, 0.5]


def test_changing_a_yielded_torus_does_not_disturb_the_run():
    for torus in continue_torus(load_system("chirikov"), GAMMA, stop=0.5):
        for array in (torus.omega, torus.winding, torus.coefficients):
            array *= TAU
        torus.parameters.clear()
    assert torus.eps == 0.5


def test_a_torus_that_is_built_by_hand():
    *_, torus = continue_torus(load_system("standard-vp"), farey("ll"), stop=0.002)
    exported = replace(torus, modes=torus.modes.astype(np.int64), winding=torus.winding.astype(np.int64))
    assert np.array_equal(exported([0.1, 0.2]), torus([0.1, 0.2]))
    with pytest.raises(InputError, match="a torus needs"):
        replace(torus, coefficients=torus.coefficients[:, :3])
    with pytest.raises(InputError, match="theta must have the shape"):
        torus(np.zeros(5))
