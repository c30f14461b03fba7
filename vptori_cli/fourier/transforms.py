"""Every Fourier transform of the package. ducc0 (GPL) does them if it is installed, else scipy.fft."""

from __future__ import annotations

from typing import Any

from numpy.typing import NDArray

from vptori_cli.native.threads import threads_for

try:
    from ducc0 import fft as _ducc
except ImportError:
    _ducc = None


def backend() -> str:
    """The library in use."""
    return "ducc0" if _ducc else "scipy.fft"


def forward(field: NDArray[Any], out: NDArray[Any]) -> None:
    """Write the half spectrum of a real field to `out`, not yet divided by the number of points."""
    threads = threads_for(field.size)
    if _ducc:
        _ducc.r2c(field, out=out, nthreads=threads)
    else:
        from scipy import fft

        out[...] = fft.rfftn(field, workers=threads)


def inverse(spectrum: NDArray[Any], out: NDArray[Any]) -> None:
    """Sum the series with this half spectrum on the grid of `out`. The spectrum is destroyed."""
    threads = threads_for(out.size)
    if _ducc:
        _ducc.c2r(
            spectrum, lastsize=out.shape[-1], forward=False, out=out, nthreads=threads, allow_overwriting_input=True
        )
    else:
        from scipy import fft

        out[...] = fft.irfftn(spectrum, out.shape, norm="forward", overwrite_x=True, workers=threads)
