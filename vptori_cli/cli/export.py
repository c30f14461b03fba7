"""`vptori export`: one torus as a NumPy archive, a CSV table or a VMEC boundary."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import vptori_cli
from vptori_cli.cli.options import Eps, Json, RunFile, output_option
from vptori_cli.cli.output import print_json, say
from vptori_cli.cli.progress import Call


def export(
    run: RunFile,
    output: Annotated[Path, output_option("The file to write. Its name ends in .npz or .csv, or is input.NAME.")],
    eps: Eps = None,
    samples: Annotated[
        int | None, typer.Option(metavar="N", min=2, help="The number of points along each angle, for a CSV file.")
    ] = None,
    mpol: Annotated[int | None, typer.Option(metavar="N", help="VMEC's MPOL. The default is 12.")] = None,
    ntor: Annotated[int | None, typer.Option(metavar="N", help="VMEC's NTOR. The default is 12.")] = None,
    as_json: Json = False,
) -> None:
    """Export one torus for use in other programs.

    An .npz file holds the Fourier series. A .csv file holds θ, the point k(θ) and the stretch S(θ) on a grid. For a
    magnetic field, input.NAME is a VMEC input file with this surface as its boundary.

    \b
    Example:
      vptori export runs/spiral.h5 --eps 0.02 -o torus.npz
    """
    call = Call("exporting the torus")
    result = call.run(lambda: vptori_cli.export(run, output, eps, samples=samples, mpol=mpol, ntor=ntor))
    say(f"Wrote the torus at {call.problem.definition.continued} = {result.eps:.9g} to {result.output}.")
    if boundary := result.boundary:
        errors = f"{boundary.mean_normal_field:.1e} on average and {boundary.normal_field:.1e} at most"
        say(f"It holds {boundary.flux:.6g} Wb and {boundary.current:.6g} A. On it, |B·n|/|B| is {errors}.")
    if as_json:
        print_json(result.to_dict())
