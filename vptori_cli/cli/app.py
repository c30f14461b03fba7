"""The command line's entry point, and the exit status for each way that a command can end."""

from __future__ import annotations

import atexit
import functools
import gc
import os
import signal
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from vptori_cli.cli import (
    analyze,
    bracket,
    cantorus,
    circle,
    continue_,
    edge,
    export,
    farey,
    fit,
    init,
    manifolds,
    periodic,
    plot,
    residue,
    scan,
    search,
    sweep,
)
from vptori_cli.cli.output import log_to_stderr, prepare_streams, say
from vptori_cli.core.errors import InputError, StorageError
from vptori_cli.core.version import __version__

# The commands, under the headings that `vptori --help` gives them.
GROUPS: dict[str, dict[str, Any]] = {
    "Set up a problem": {
        "init": init.init,
        "systems": init.systems,
        "farey": farey.farey,
        "schema": init.schema,
    },
    "Follow tori to breakup": {
        "continue": continue_.continue_,
        "bracket": bracket.bracket,
        "fit-epscr": fit.fit_epscr,
        "residue": residue.residue,
        "sweep": sweep.sweep,
    },
    "Explore phase space": {
        "scan": scan.scan,
        "edge": edge.edge,
        "search": search.search,
    },
    "Study periodic orbits and transport": {
        "periodic": periodic.periodic,
        "cantorus": cantorus.cantorus,
        "circle": circle.circle,
        "manifolds": manifolds.manifolds,
    },
    "Use saved runs": {
        "analyze": analyze.analyze,
        "plot": plot.plot,
        "export": export.export,
    },
}
COMMANDS: dict[str, Callable[..., None]] = {name: group[name] for group in GROUPS.values() for name in group}
# The list of commands shows the first line of each docstring, or the shorter summary that is given here.
_SUMMARIES = {
    "edge": "Find the last barrier along a segment.",
    "search": "Find the torus with the largest ε_cr in a box of ω.",
    "systems": "List the built-in systems, or print one of them.",
}
_RESUMABLE = ("continue", "bracket", "sweep")


class _GroupedCommands(TyperGroup):
    """The program's help, with the commands grouped by purpose. A long summary is wrapped, and is never cut."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, COMMANDS))
        for heading, group in GROUPS.items():
            first_lines = {name: (command.__doc__ or "").partition("\n")[0] for name, command in group.items()}
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(width), _SUMMARIES.get(name, first_lines[name])) for name in group])


app = typer.Typer(
    cls=_GroupedCommands,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Rich's formatting would triple the time that --help takes.
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"vptori {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """Invariant tori of volume-preserving maps and flows, and the perturbation at which they break.

    \b
    Example:
      vptori init && vptori continue spiral.yaml
    """


def _interrupt(number: int, frame: object) -> None:
    """Handle SIGTERM in the same way as Ctrl-C."""
    raise KeyboardInterrupt(number)


def _with_exit_status(name: str, command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a subcommand so that an expected failure gives a message and an exit status instead of a traceback."""

    def resume_advice(without_force: bool = False) -> str:
        if name not in _RESUMABLE:
            return ""
        change = " (without --force)" if without_force else ""
        return f" What was saved is intact; run the same command again to resume{change}."

    @functools.wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        log_to_stderr()
        try:
            command(*args, **kwargs)
        except InputError as error:
            say(f"error: {error}")
            raise typer.Exit(2) from None
        except (StorageError, MemoryError) as error:
            say(f"error: {'out of memory' if isinstance(error, MemoryError) else error}.{resume_advice()}")
            raise typer.Exit(1) from None
        except KeyboardInterrupt as interrupt:
            # Repeating the command with --force would discard what has just been computed.
            say("Interrupted." + resume_advice(without_force=bool(kwargs.get("force"))))
            raise typer.Exit(128 + (interrupt.args[0] if interrupt.args else signal.SIGINT)) from None

    return run


for _name, _command in COMMANDS.items():
    app.command(_name)(_with_exit_status(_name, _command))


def main() -> None:
    """Run the command line."""
    # BLAS gets only tiny matrices here, and its idle threads would occupy cores that other runs need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # The search for plugins reads every installed package.
    gc.set_threshold(200_000)  # Imports create many objects but no garbage, so collect less often.
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, _interrupt)
    prepare_streams()
    app(prog_name="vptori")
