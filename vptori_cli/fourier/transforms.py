"""Every Fourier transform of the package. ducc0 (GPL) does them if it is installed, else scipy.fft."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

from numpy.typing import NDArray

from vptori_cli.core.threads import PARALLEL_POINTS, parallel_for, threads_for

# ducc0 refuses any OMP_NUM_THREADS but one number, unless it has a count of its own. Its threads are not used here.
if not os.environ.get("OMP_NUM_THREADS", "1").isdecimal():
    os.environ.setdefault("DUCC0_NUM_THREADS", "1")
_ducc: Any = None
if os.environ.get("VPTORI_FFT") != "scipy":
    with suppress(ImportError):
        _ducc = import_module("ducc0").fft

# A transform is cut into at most this many slabs, which is the most threads that it can use.
_MOST_SLABS = 32
# Slabs hold a multiple of this many lines, which the library transforms together.
_LANES = 16


def backend() -> str:
    """The library in use."""
    return "ducc0" if _ducc else "scipy.fft"


def forward(fields: NDArray[Any], out: NDArray[Any]) -> None:
    """Write the half spectra of a stack of real fields to `out`, not yet divided by the number of points."""
    axes = tuple(range(1, fields.ndim))
    if _fits_one_call(fields):
        _real_to_complex(fields, out, axes)
        return
    _in_slabs(fields.shape[1], fields.size, lambda part: _real_to_complex(fields[:, part], out[:, part], axes[1:]))
    _in_slabs(out.shape[2], fields.size, lambda part: _first_axis(out[:, :, part], True))


def inverse(spectra: NDArray[Any], out: NDArray[Any]) -> None:
    """Sum the series of a stack of half spectra on the grid of `out`. The spectra are destroyed."""
    axes = tuple(range(1, out.ndim))
    if _fits_one_call(out):
        _complex_to_real(spectra, out, axes)
        return
    _in_slabs(spectra.shape[2], out.size, lambda part: _first_axis(spectra[:, :, part], False))
    _in_slabs(out.shape[1], out.size, lambda part: _complex_to_real(spectra[:, part], out[:, part], axes[1:]))


def _fits_one_call(fields: NDArray[Any]) -> bool:
    """A line can't be shared among threads, and a small grid is not worth it."""
    return fields.ndim == 2 or fields.size < PARALLEL_POINTS


def _in_slabs(length: int, points: int, transform: Callable[[slice], None]) -> None:
    """Share out slabs whose bounds don't depend on the thread count.

    A library's own threads would round differently for each count, and near breakup runs would drift apart.
    """
    count = min(_MOST_SLABS, 2 * (points // PARALLEL_POINTS), length)
    unit = _LANES if length >= _LANES * count else 1
    bounds = [unit * round(length * index / count / unit) for index in range(count)] + [length]
    parallel_for(lambda index: transform(slice(bounds[index], bounds[index + 1])), count, threads_for(points))


def _real_to_complex(field: NDArray[Any], out: NDArray[Any], axes: tuple[int, ...]) -> None:
    if _ducc:
        _ducc.r2c(field, axes=axes, out=out)
    else:
        out[...] = _scipy().rfftn(field, axes=axes)


def _complex_to_real(spectrum: NDArray[Any], out: NDArray[Any], axes: tuple[int, ...]) -> None:
    if _ducc:
        _ducc.c2r(spectrum, axes=axes, lastsize=out.shape[-1], forward=False, out=out, allow_overwriting_input=True)
    else:
        out[...] = _scipy().irfftn(spectrum, out.shape[axes[0] :], axes, norm="forward", overwrite_x=True)


def _first_axis(spectrum: NDArray[Any], is_forward: bool) -> None:
    if _ducc:
        _ducc.c2c(spectrum, axes=(1,), forward=is_forward, out=spectrum)
    elif is_forward:
        spectrum[...] = _scipy().fft(spectrum, axis=1)
    else:
        spectrum[...] = _scipy().ifft(spectrum, axis=1, norm="forward")


def _scipy() -> Any:
    return import_module("scipy.fft")  # slow to import, so only where it is needed
