"""`vptori export`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from vptori_cli.cli.options import Eps, Json, RunFile, output_option
from vptori_cli.cli.output import output_file, print_json, say
from vptori_cli.core.errors import InputError

# The most points that may be exported.
_MAX_ROWS = 2**24


def export(
    run: RunFile,
    output: Annotated[Path, output_option("A .npz or .csv file.")],
    eps: Eps = None,
    samples: Annotated[int | None, typer.Option(metavar="N", min=2, help="For CSV: points on each axis.")] = None,
    as_json: Json = False,
) -> None:
    """Write one torus for other programs.

    Its Fourier series goes to .npz; θ, k and S on a grid go to .csv.

    \b
    Example:
      vptori export runs/spiral.h5 --eps 0.02 -o torus.npz
    """
    from vptori_cli.run.select import torus_at
    from vptori_cli.store.export import write_csv, write_npz
    from vptori_cli.store.run import open_run

    output, opened = output_file(output, (".npz", ".csv")), open_run(run)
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
