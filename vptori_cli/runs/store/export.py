"""Exporting one torus in formats that other programs read."""

from __future__ import annotations

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vptori_cli.runs.store.files import replacing
from vptori_cli.tori.analysis.sampling import sample
from vptori_cli.tori.fourier.torus import Torus

# The default number of points along each angle, by the dimension of the torus. The file has a few megabytes at most.
DEFAULT_SAMPLES = {1: 4096, 2: 128, 3: 32, 4: 12}


def write_npz(path: Path, torus: Torus, variables: Sequence[str]) -> None:
    """Write the Fourier series of a torus as a NumPy archive.

    In terms of the archive's arrays, the torus is k(θ) = winding @ θ + Re(coefficients @ exp(2πi modes @ θ)).

    Parameters
    ----------
    path : Path
        The file to write or replace.
    torus : Torus
        The torus.
    variables : sequence of str
        The names of the n state variables.
    """
    winding_is_integer = (torus.winding % 1 == 0).all()
    with replacing(path) as file:
        np.savez(
            file,
            modes=torus.modes.astype(np.int64),
            coefficients=torus.coefficients,
            winding=torus.winding.astype(np.int64) if winding_is_integer else torus.winding,
            omega=torus.omega,
            eps=torus.eps,
            period=torus.chain.period,
            shift=np.array(torus.chain.shift or [0.0] * len(variables)),
            variables=np.array(variables),
            parameter_names=np.array(list(torus.parameters)),
            parameter_values=np.array(list(torus.parameters.values())),
        )


def write_csv(path: Path, torus: Torus, variables: Sequence[str], samples: int | None = None) -> None:
    """Write θ, the point k(θ) and the stretch S(θ) on a regular grid, with one row for each point.

    Parameters
    ----------
    path : Path
        The file to write or replace.
    torus : Torus
        The torus.
    variables : sequence of str
        The names of the n state variables. A name that clashes with another column gets the prefix "k_".
    samples : int, optional
        The number of points along each angle. The default is in `DEFAULT_SAMPLES`.
    """
    dimension = len(torus.omega)
    theta, points, stretch = sample(torus, (samples or DEFAULT_SAMPLES[dimension],) * dimension)
    columns = np.vstack([theta.reshape(dimension, -1), points.reshape(len(points), -1), stretch.reshape(1, -1)])
    names = [f"theta{i + 1}" for i in range(dimension)]
    names += [f"k_{name}" if name in (*names, "S") else name for name in variables] + ["S"]
    text = io.StringIO()
    np.savetxt(text, columns.T, fmt="%.17g", delimiter=",", header=",".join(names), comments="")
    with replacing(path) as file:
        file.write(text.getvalue().encode())
