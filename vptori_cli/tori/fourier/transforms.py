"""The Fourier transforms on grids. They use ducc0 (GPL) if it is installed, and otherwise scipy.fft.

A large transform is divided into slabs, which threads transform independently: first along all the axes but the first,
and then along the first axis. The bounds of the slabs do not depend on the number of threads, so the results do not
depend on that number either.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

from numpy.typing import NDArray

from vptori_cli.core.threads import PARALLEL_POINTS, parallel_for, threads_for

# ducc0 fails if OMP_NUM_THREADS is not a single number, unless DUCC0_NUM_THREADS is set. Its threads are not used here.
if not os.environ.get("OMP_NUM_THREADS", "1").isdecimal():
    os.environ.setdefault("DUCC0_NUM_THREADS", "1")
_ducc: Any = None
if os.environ.get("VPTORI_FFT") != "scipy":
    with suppress(ImportError):
        _ducc = import_module("ducc0").fft

# A transform is cut into at most this many slabs, which is the most threads that it can use.
_MAX_SLABS = 32
# Slabs hold a multiple of this many lines, which the library transforms together.
_LANES = 16


def backend() -> str:
    """Return the name of the library that computes the transforms."""
    return "ducc0" if _ducc else "scipy.fft"


def forward(fields: NDArray[Any], out: NDArray[Any]) -> None:
    """Compute the half spectra of a stack of real fields, without dividing by the number of points.

    Parameters
    ----------
    fields
        The values on the grid, with shape (count, *grid.shape).
    out
        The array that receives the spectra, with shape (count, *grid.spectral_shape).
    """
    axes = tuple(range(1, fields.ndim))
    if _fits_one_call(fields):
        _real_to_complex(fields, out, axes)
        return
    _in_slabs(fields.shape[1], fields.size, lambda part: _real_to_complex(fields[:, part], out[:, part], axes[1:]))
    _in_slabs(out.shape[2], fields.size, lambda part: _first_axis(out[:, :, part], True))


def inverse(spectra: NDArray[Any], out: NDArray[Any]) -> None:
    """Sum the Fourier series of a stack of half spectra at the points of a grid.

    Parameters
    ----------
    spectra
        The coefficients, with shape (count, *grid.spectral_shape). They are overwritten.
    out
        The array that receives the values, with shape (count, *grid.shape).
    """
    axes = tuple(range(1, out.ndim))
    if _fits_one_call(out):
        _complex_to_real(spectra, out, axes)
        return
    _in_slabs(spectra.shape[2], out.size, lambda part: _first_axis(spectra[:, :, part], False))
    _in_slabs(out.shape[1], out.size, lambda part: _complex_to_real(spectra[:, part], out[:, part], axes[1:]))


def _fits_one_call(fields: NDArray[Any]) -> bool:
    """Return whether the transform is one-dimensional or too small to be worth dividing among threads."""
    return fields.ndim == 2 or fields.size < PARALLEL_POINTS


def _in_slabs(length: int, points: int, transform: Callable[[slice], None]) -> None:
    """Apply `transform` in parallel to slices of an axis of this length.

    A library's own threads would round differently for each thread count, and near breakup the runs would then differ.
    """
    count = min(_MAX_SLABS, 2 * (points // PARALLEL_POINTS), length)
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
    return import_module("scipy.fft")  # the import is slow, so it is delayed until it is needed
