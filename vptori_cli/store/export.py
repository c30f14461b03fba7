"""One torus, in forms that other programs read."""

from __future__ import annotations

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vptori_cli.analysis.sampling import sample
from vptori_cli.fourier.torus import Torus
from vptori_cli.store.files import replacing

# Points on each axis of a CSV sample, by dimension: a file of a few megabytes.
DEFAULT_SAMPLES = {1: 4096, 2: 128, 3: 32, 4: 12}


def write_npz(path: Path, torus: Torus, variables: Sequence[str]) -> None:
    """The Fourier series. k(θ) = winding @ θ + Re(coefficients @ exp(2πi modes @ θ))."""
    whole = (torus.winding % 1 == 0).all()
    with replacing(path) as file:
        np.savez(
            file,
            modes=torus.modes.astype(np.int64),
            coefficients=torus.coefficients,
            winding=torus.winding.astype(np.int64) if whole else torus.winding,
            omega=torus.omega,
            eps=torus.eps,
            period=torus.chain.period,
            shift=np.array(torus.chain.shift or [0.0] * len(variables)),
            variables=np.array(variables),
            parameter_names=np.array(list(torus.parameters)),
            parameter_values=np.array(list(torus.parameters.values())),
        )


def write_csv(path: Path, torus: Torus, variables: Sequence[str], samples: int | None = None) -> None:
    """θ, k and S on a regular grid, one point a row."""
    d = len(torus.omega)
    theta, points, stretch = sample(torus, (samples or DEFAULT_SAMPLES[d],) * d)
    columns = np.vstack([theta.reshape(d, -1), points.reshape(len(points), -1), stretch.reshape(1, -1)])
    names = [f"theta{i + 1}" for i in range(d)]
    names += [f"k_{name}" if name in (*names, "S") else name for name in variables] + ["S"]
    text = io.StringIO()
    np.savetxt(text, columns.T, "%.17g", ",", header=",".join(names), comments="")
    with replacing(path) as file:
        file.write(text.getvalue().encode())
