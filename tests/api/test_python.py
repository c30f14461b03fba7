"""The Python interface, as a new user meets it."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from tests.support import GAMMA, TAU, chirikov_map, naming
from vptori_cli import InputError, continue_torus, define_system, farey, load_system, torus_at, torus_through, verify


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
    with pytest.raises(InputError, match=naming("coefficients (3, 3)")):
        replace(torus, coefficients=torus.coefficients[:, :3])
    with pytest.raises(InputError, match=naming("theta (5,)")):
        torus(np.zeros(5))


def test_a_system_that_has_been_used_can_be_pickled():
    system = load_system("chirikov")
    *_, torus = continue_torus(system, GAMMA, stop=0.1)
    other, point = pickle.loads(pickle.dumps(system)), torus(0.3)
    assert np.array_equal(other(point, torus.parameters), system(point, torus.parameters))


def test_numpys_numbers_are_numbers():
    system = load_system("standard-vp", {"a": np.int64(1), "b": np.float32(0.5)})
    *_, torus = continue_torus(system, farey("ll"), stop=np.float32(2**-10), n_max=np.int64(128))
    assert (torus.eps, torus.parameters["b"]) == (2**-10, 0.5)


def circle_map(change):
    return define_system(
        lambda points, values: change(*chirikov_map(*points, **values)), ["x", "z"], ["x"], compile=False
    )


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: continue_torus(load_system("standard-vp"), "ll"), "farey('ll')"),
        (lambda: load_system("chirikov")(np.zeros((2, 3)), {}), "parameters eps"),
        (lambda: load_system("chirikov")(np.zeros((2, 3)), 0.5), "parameters {'eps': 0.5}"),
        (lambda: verify(load_system("abc"), next(continue_torus(load_system("chirikov"), GAMMA))), "torus abc"),
        (lambda: torus_at(0.5, "run.h5"), "open_run"),
        (lambda: next(continue_torus(circle_map(lambda x, z: (x % 1, z)), GAMMA)), "x % mod"),
        (lambda: next(continue_torus(circle_map(lambda *rows: np.array(rows, np.float32)), GAMMA)), "float32"),
        (lambda: load_system({"flow": {"variables": ["q", "p"], "hamiltonian": None}}), "flow.hamiltonian empty"),
        (lambda: load_system({"flow": {"variables": ["q", "p"], "hamiltonian": ""}}), "flow.hamiltonian empty"),
    ],
)
def test_a_mistake_is_named(mistake, cause):
    with pytest.raises(InputError, match=naming(cause)):
        mistake()


def test_omega_may_be_any_iterable():
    assert next(continue_torus(load_system("chirikov"), iter([GAMMA]))).omega.tolist() == [GAMMA]
