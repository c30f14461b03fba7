"""SciPy's special functions are called from machine code."""

import ctypes

import mpmath
import pytest

from vptori_cli import InputError
from vptori_cli.jit.functions import SPECIAL
from vptori_cli.jit.special import special_address


@pytest.mark.parametrize("name", SPECIAL)
def test_a_special_function(name):
    arguments = (0.5, 1.25, 2.0, 0.3) if name == "hyp2f1" else (1.0, 0.7) if name.startswith("bessel") else (0.7,)
    function = ctypes.CFUNCTYPE(*[ctypes.c_double] * (1 + len(arguments)))(special_address(name, len(arguments)))
    assert function(*arguments) == pytest.approx(float(getattr(mpmath, name)(*arguments)), rel=1e-13)


def test_a_function_that_has_no_such_loop():
    with pytest.raises(InputError, match="besselj"):
        special_address("besselj", 3)
