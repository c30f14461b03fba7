"""The Python interface, as a new user meets it."""

from vptori_cli import load_system, torus_through


def test_each_system_keeps_its_own_value_of_the_continued_parameter():
    tori = [torus_through(load_system("chirikov", {"eps": eps}), {"x": 0, "z": 0.6565}) for eps in (0.1, 0.5)]
    assert [torus.eps for torus in tori] == [0.1, 0.5]
