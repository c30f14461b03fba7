"""The Python interface. Its arguments correspond to the keys of a spec, and are checked by the same code.

`systems` builds systems, `tori` computes tori and runs, `breakup` estimates ε_cr, `exploring` surveys orbits,
`periodic` finds periodic orbits, and `transport` computes cantori and manifolds.
Import the public names from `vptori_cli` itself.
"""

from vptori_cli.analysis.actions import actions
from vptori_cli.analysis.boundary import VmecBoundary
from vptori_cli.analysis.flux_surface import rotational_transform
from vptori_cli.analysis.stretch import max_stretch, stretch
from vptori_cli.analysis.verify import verify
from vptori_cli.analysis.volume import volume
from vptori_cli.api.breakup import bracket, fit_epscr
from vptori_cli.api.exploring import edge, scan
from vptori_cli.api.periodic import periodic_chain, periodic_orbit
from vptori_cli.api.stellarators import write_vmec_boundary
from vptori_cli.api.systems import define_system, field_lines, load_system
from vptori_cli.api.tori import continue_torus, run_spec, run_system, torus_through
from vptori_cli.api.transport import cantorus, manifolds
from vptori_cli.breakup.extrapolation.estimate import Estimate
from vptori_cli.breakup.search.result import Bracket
from vptori_cli.core.errors import InputError
from vptori_cli.core.monitor import TimeLimitError
from vptori_cli.core.threads import set_threads
from vptori_cli.explore.last_barrier import Edge
from vptori_cli.explore.periodic_orbits import PeriodicChain
from vptori_cli.explore.remnant import Cantorus
from vptori_cli.fourier.torus import Torus
from vptori_cli.periodic.manifolds.tangle import Tangle, Turnstile
from vptori_cli.periodic.orbit import PeriodicOrbit
from vptori_cli.rotation.farey import farey
from vptori_cli.run.select import torus_at
from vptori_cli.store.run import Run, open_run
from vptori_cli.systems.system import System

__all__ = [
    "Bracket",
    "Cantorus",
    "Edge",
    "Estimate",
    "InputError",
    "PeriodicChain",
    "PeriodicOrbit",
    "Run",
    "System",
    "Tangle",
    "TimeLimitError",
    "Torus",
    "Turnstile",
    "VmecBoundary",
    "actions",
    "bracket",
    "cantorus",
    "continue_torus",
    "define_system",
    "edge",
    "farey",
    "field_lines",
    "fit_epscr",
    "load_system",
    "manifolds",
    "max_stretch",
    "open_run",
    "periodic_chain",
    "periodic_orbit",
    "rotational_transform",
    "run_spec",
    "run_system",
    "scan",
    "set_threads",
    "stretch",
    "torus_at",
    "torus_through",
    "verify",
    "volume",
    "write_vmec_boundary",
]
