"""`vptori export`: one torus as a NumPy archive or a CSV table."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from vptori_cli.cli.options import Eps, Json, RunFile, output_option
from vptori_cli.cli.output import output_file, print_json, say
from vptori_cli.core.errors import InputError

# The largest number of rows in a CSV file.
_MAX_ROWS = 2**24


def export(
    run: RunFile,
    output: Annotated[Path, output_option("The file to write. Its name must end in .npz or .csv.")],
    eps: Eps = None,
    samples: Annotated[
        int | None, typer.Option(metavar="N", min=2, help="The number of points along each angle, for a CSV file.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Export one torus for use in other programs.

    An .npz file holds the Fourier series. A .csv file holds θ, the point k(θ) and the stretch S(θ) on a grid.

    \b
    Example:
      vptori export runs/spiral.h5 --eps 0.02 -o torus.npz
    """
    from vptori_cli.run.select import torus_at
    from vptori_cli.store.export import write_csv, write_npz
    from vptori_cli.store.run import open_run

    output = output_file(output, (".npz", ".csv"))
    opened = open_run(run)
    definition = opened.problem.definition
    if samples and samples**definition.dimension > _MAX_ROWS:
        raise InputError(f"--samples {samples} makes more than {_MAX_ROWS:,} rows; export to .npz instead")
    torus = torus_at(opened, eps)
    if output.suffix.lower() == ".npz":
        write_npz(output, torus, definition.variables)
    else:
        write_csv(output, torus, definition.variables, samples)
    say(f"Wrote the torus at {definition.continued} = {torus.eps:.9g} to {output}.")
    if as_json:
        print_json({"output": output, "eps": torus.eps, "modes": len(torus.modes)})
