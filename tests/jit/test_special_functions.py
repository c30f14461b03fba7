"""SciPy's special functions are found under each of the names that Cython gives them."""

import ctypes
import re

import pytest
from scipy.special import cython_special, jv

from vptori_cli import InputError
from vptori_cli.jit.functions import special_address


def test_names_that_list_the_types(monkeypatch):
    versions = [value for key, value in cython_special.__pyx_capi__.items() if re.fullmatch(r"(.*\d)?jv(\[.*)?", key)]
    monkeypatch.setattr(cython_special, "__pyx_capi__", {f"jv[type{i}]": value for i, value in enumerate(versions)})
    prototype = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_double, ctypes.c_int)
    assert prototype(special_address("besselj", 2))(1.0, 0.7, 0) == pytest.approx(jv(1, 0.7))


def test_a_function_that_is_not_exported(monkeypatch):
    monkeypatch.setattr(cython_special, "__pyx_capi__", {})
    with pytest.raises(InputError, match="besselj"):
        special_address("besselj", 2)
