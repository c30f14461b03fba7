"""The decisions of the adaptive step control, on made-up histories of an invariant circle.

In these histories the spectral-decay indicator is (ε_cr - ε)^-0.85, which is the law that the step control assumes.
Its estimate of the distance to breakup is therefore exact, and each expected step can be worked out by hand.
"""

import math

import pytest

from tests.support import GAMMA
from vptori_cli import Torus
from vptori_cli.core.schedule import Schedule
from vptori_cli.core.status import Status
from vptori_cli.tori.fourier.grid import Grid
from vptori_cli.tori.kam.continuation.adaptive import AdaptivePolicy
from vptori_cli.tori.kam.newton.records import Convergence, FailedAttempt, Plan, SolvedTorus
from vptori_cli.tori.kam.newton.resolution import GridLimits, SpectralExtent
from vptori_cli.tori.kam.newton.settings import NewtonSettings

N_MAX = 1024
POLICY = AdaptivePolicy(NewtonSettings(), GridLimits(N_MAX))


def spectrum(highest_mode, indicator=1.0):
    return SpectralExtent(((1,),), (highest_mode,), indicator)


def history(*values, eps_cr=1.0, points=128, highest_mode=41, **record):
    """Circles at these ε. With the default highest mode, the next grid needs 2(1.4 · 41 + 6) ≈ 128 points."""
    circles = []
    for eps in values:
        torus = Torus(eps, [GAMMA], {"eps": eps}, [[1], [0]], [[0], [1]], [[0, 0.01j], [GAMMA, 0.01]])
        spectral_extent = spectrum(highest_mode, abs(eps_cr - eps) ** -0.85)
        convergence = Convergence(
            grid=Grid.regular((points,)),
            residual=1e-13,
            errors=(1e-13,),
            solvability_defects=(),
            spectral_extent=spectral_extent,
            units=None,
            tolerance=1e-12,
            **record,
        )
        circles.append(SolvedTorus(torus, convergence))
    return circles


def failure(outcome, residual=1e-6, highest_mode=None, **record):
    extent = highest_mode and spectrum(highest_mode)
    return FailedAttempt(Status[outcome], "", residual=residual, flux=1e-3, spectrum=extent, **record)


def summary(decision):
    """The next ε and number of grid points, or the termination status."""
    if isinstance(decision, Plan):
        return round(decision.eps, 12), decision.grid.points
    return decision.status


FULL = {"points": N_MAX, "highest_mode": 500}
AFTER_A_SUCCESS = {
    "the first step": (history(0), {}, (0.001, 128)),
    "the first step downwards": (history(0), {"direction": -1}, (-0.001, 128)),
    "the first step in other units": (history(0), {"unit": 50}, (0.05, 128)),
    "a fifth of the distance to breakup": (history(0.4, 0.5), {}, (0.6, 128)),
    "the same downwards": (history(-0.4, -0.5, eps_cr=-1), {"direction": -1}, (-0.6, 128)),
    "a tenth of that distance on the largest grid": (history(0.4, 0.5, **FULL), {}, (0.55, N_MAX)),
    "at most twice the last step": (history(0.49, 0.5), {}, (0.52, 128)),
    "at least 0.4 of the last step": (history(0.7, 0.8, eps_cr=0.9), {}, (0.84, 128)),
    "no longer step after a rejected one": (history(0.49, 0.5, rejected=1), {}, (0.51, 128)),
    "a wider spectrum gets a larger grid": (history(0.4, 0.5, highest_mode=178), {}, (0.6, 512)),
    "steps to a stop double on a small grid": (history(0.4, 0.5, highest_mode=46), {"stop": 0.95}, (0.7, 128)),
    "but not after two rejected steps": (history(0.4, 0.5, rejected=2), {"stop": 0.95}, (0.6, 128)),
    "a step is lengthened to reach an output point": (history(0.4, 0.5), {"include": (0.61,)}, (0.61, 128)),
    "two equal steps to a farther output point": (history(0.4, 0.5), {"include": (0.65,)}, (0.575, 128)),
    "two failures on the largest grid": (history(0.4, 0.5, limited=True, **FULL), {}, (0.55, N_MAX)),
    "three failures on the largest grid": (history(0.3, 0.4, 0.5, limited=True, **FULL), {}, "grid-limit"),
    "a negligible step": (history(0.5, 0.5 + 1e-9), {}, "step-limit"),
}


@pytest.mark.parametrize(("circles", "schedule", "expected"), AFTER_A_SUCCESS.values(), ids=AFTER_A_SUCCESS)
def test_after_a_success(circles, schedule, expected):
    assert summary(POLICY.plan(circles, Schedule(**schedule))) == expected


def attempt(eps=0.6, points=128, **record):
    return Plan(eps, Grid.regular((points,)), NewtonSettings(), grid_is_full=points == N_MAX, **record)


DIVERGED = failure("DIVERGED")
UNRESOLVED = failure("STALLED", highest_mode=80)
TOO_WIDE = failure("STALLED", highest_mode=600)
AFTER_A_FAILURE = {
    "divergence halves the step": (attempt(), DIVERGED, (0.55, 128)),
    "a third divergence also doubles the grid": (attempt(rejected=2), DIVERGED, (0.55, 256)),
    "unless the residual overflowed": (attempt(rejected=2), failure("DIVERGED", math.inf), (0.55, 128)),
    "the twelfth failure is retried": (attempt(rejected=11), DIVERGED, (0.55, 256)),
    "the thirteenth failure ends the run": (attempt(rejected=12), DIVERGED, "step-limit"),
    "the minimum step ends the run": (attempt(eps=0.5 + 5e-8), DIVERGED, "step-limit"),
    "a stall gets a larger grid at the same ε": (attempt(), UNRESOLVED, (0.6, 256)),
    "a third stall also halves the step": (attempt(rejected=2), UNRESOLVED, (0.55, 256)),
    "an untrusted torus keeps its ε": (attempt(rejected=2), failure("INACCURATE", highest_mode=80), (0.6, 256)),
    "the grid grows only to its limit": (attempt(), TOO_WIDE, (0.6, N_MAX)),
    "a stall on the largest grid halves the step": (attempt(points=N_MAX), TOO_WIDE, (0.55, N_MAX)),
    "a fifth stall there ends the run": (attempt(points=N_MAX, rejected=4, limited=True), TOO_WIDE, "grid-limit"),
    "so does a stall after a tiny step": (attempt(eps=0.50005, points=N_MAX), TOO_WIDE, "grid-limit"),
    "a net flux ends the run at once": (attempt(), failure("FLUX"), "flux"),
    "so does round-off": (attempt(), failure("STALLED", 1e-15, 80, at_round_off=True), "precision"),
    "a degenerate frame halves the step": (attempt(), failure("DEGENERATE"), (0.55, 128)),
    "a frame that stays degenerate ends the run": (attempt(rejected=12), failure("DEGENERATE"), "degenerate"),
}


@pytest.mark.parametrize(("failed", "cause", "expected"), AFTER_A_FAILURE.values(), ids=AFTER_A_FAILURE)
def test_after_a_failure(failed, cause, expected):
    decision = POLICY.retry(history(0.4, 0.5), Schedule(), failed, cause)
    assert summary(decision) == expected
    if isinstance(decision, Plan):
        assert decision.rejected == failed.rejected + 1
        assert not decision.newton_settings.single_precision


@pytest.mark.parametrize(("rejected", "eps"), [(0, 0.001 / 2), (1, 0.001 / 8)])
def test_a_first_step_that_fails_twice_shrinks_faster(rejected, eps):
    assert summary(POLICY.retry(history(0), Schedule(), attempt(0.001, rejected=rejected), DIVERGED)) == (eps, 128)
