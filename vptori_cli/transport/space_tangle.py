"""The manifolds and turnstiles of a problem in three variables: of a hyperbolic circle, or of two saddles."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.core.errors import InputError
from vptori_cli.core.output import Record
from vptori_cli.core.status import Status, Termination
from vptori_cli.periodic.orbit import SolvedOrbit
from vptori_cli.periodic.space_map import SpaceMap
from vptori_cli.tori.circles.collocation import Circle
from vptori_cli.tori.circles.resonance import Resonance, Zone
from vptori_cli.transport.circles import SolvedCircle, circle_from, space_map_of, with_step_for, zone_of
from vptori_cli.transport.section import SectionMap
from vptori_cli.transport.sheets.connection import Connection, connect
from vptori_cli.transport.sheets.manifold import Manifold, Saddle, sheet_of_circle
from vptori_cli.transport.sheets.mesh import View, curve_points, sheet_mesh
from vptori_cli.transport.sheets.turnstile import flux_through
from vptori_cli.transport.tangle import check_is_hyperbolic

KINDS = ("unstable", "stable", "intersection")
# A manifold may need at most this many iterates of f to grow from its start.
_MAX_ITERATES = 20_000
# The largest log |μ|. Round-off would hide the start of a manifold that grows faster.
_MAX_EXPONENT = 10.0
# The sheets that are returned go this much growth beyond their halfway domains, and the curves this much beyond σ = 0.
_SHEET_GROWTH = 1.8
_CURVE_GROWTH = 6.0
# A sheet that meets no other goes this much growth beyond its saddle's axes, in a view this many times their size.
_LONE_GROWTH = 3.0
_VIEW_OVER_AXES = 4.0
# An intersection curve is reported with at most about this many points.
_CURVE_POINTS = 200
# A multiplier is real if its argument is less than this many turns.
_REAL_TURNS = 1e-7


@dataclass(frozen=True, eq=False)
class SpaceTurnstile(Record):
    """The lobes through which points cross a broken separatrix in three dimensions, in the user's units.

    Attributes
    ----------
    side
        "lower" or "upper" in the action, for a resonance, and otherwise None.
    volume, volume_error
        The volume that crosses in one direction in each iterate, weighted by the density, and its error estimate. For a
        period above 1 it is the sum over all the images of the separatrix. If the two directions differ, as they do
        with a net flux, it is the larger.
    method
        "sheets", or "counting" if the sheets were too tangled. The volume is then that which leaves, its error is
        statistical, and there are no curves.
    curves
        The primary intersection curves, each of shape (3, m). A curve is closed, or runs from a point to one of its
        images, and its own images make up the rest. There are none if the sheets coincide or do not cross.
    """

    side: str | None
    volume: float
    volume_error: float
    method: str
    curves: tuple[Array, ...] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Piece:
    """A part of a manifold or of an intersection, in the user's units.

    Attributes
    ----------
    kind
        "unstable", "stable", or "intersection".
    points
        The points, of shape (3, m). Their angles are not reduced. Those of a curve are in order.
    triangles
        For a sheet, the numbers of the three points of each triangle, of shape (k, 3). It is None for a curve.
    """

    kind: str
    points: Array = field(repr=False)
    triangles: Indices | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class SpaceTangle:
    """The stable and unstable manifolds of a hyperbolic circle or of two saddles, in the user's units.

    Attributes
    ----------
    turnstiles
        The lower and the upper turnstile of a resonance, or the one turnstile between two saddles.
    sheets
        The manifolds of two dimensions, each with its `kind`, its `points` and its `triangles`.
    curves
        The manifolds of one dimension, and the intersection curves with their images, each with `kind` and `points`.
    ends
        The circles or the points from which the manifolds start, each of shape (3, m).
    reason
        Why a turnstile is missing, or None.
    """

    turnstiles: tuple[SpaceTurnstile, ...]
    sheets: tuple[Piece, ...]
    curves: tuple[Piece, ...]
    ends: tuple[Array, ...] = field(repr=False)
    reason: str | None


def tangle_of_resonance(setup: SectionMap, resonance: Resonance) -> tuple[SolvedCircle, SpaceTangle] | Termination:
    """Compute the manifolds that bound a resonance zone, between its hyperbolic circle and the next one in ψ."""
    zone = zone_of(setup, resonance)
    if isinstance(zone, Termination):
        return zone
    index = zone.nearest(zone.saddles, setup.section.point[:3])
    first = _hyperbolic_circle(setup, zone.saddles[index], resonance)
    if isinstance(first, Termination):
        return first
    following = (index + 1) % len(zone.saddles)
    second = first if following == index else _hyperbolic_circle(setup, zone.saddles[following], resonance)
    if isinstance(second, Termination):
        return second
    if following <= index:
        second = replace(second, circle=replace(second.circle, values=second.circle.values + zone.step[:, None]))

    connections = [_connect_circles(setup, zone, *ends) for ends in ((first, second), (second, first))]
    # Orbits advance in ψ above the resonance if the twist is positive.
    sides = ("upper", "lower") if zone.twist > 0 else ("lower", "upper")
    ends = [_first_turn(each.circle) for each in (first, second)]
    return first, _tangle(first.circle.map, dict(sorted(zip(sides, connections, strict=True))), ends)


def tangle_of_saddles(setup: SectionMap, solved: Sequence[SolvedOrbit], guesses: Sequence[Array]) -> SpaceTangle:
    """Compute the manifolds of one or two periodic orbits, at the copies of their first points nearest to guesses."""
    saddles = _saddles(setup, solved, guesses)
    space_map = saddles[0].map
    ends = [saddle.point[:, None] for saddle in saddles]
    connection = _connect_saddles(setup, saddles)
    if isinstance(connection, Termination):
        views = [View(saddle.point, np.linalg.inv(saddle.axes) / _VIEW_OVER_AXES) for saddle in saddles]
        sheets = [_checked(saddle.sheet()) for saddle in saddles]
        pieces = [
            _sheet_piece(each, _LONE_GROWTH / each.exponent, view) for each, view in zip(sheets, views, strict=True)
        ]
        tangle = SpaceTangle((), tuple(pieces), (), tuple(map(space_map.to_user, ends)), connection.message)
    else:
        views = [View(connection.centre, connection.metric)] * 2
        tangle = _tangle(space_map, {None: connection}, ends, space_map.period // solved[0].report.period)
    lines = [
        Piece(_kind(curve), space_map.to_user(curve_points(curve, _CURVE_GROWTH / curve.exponent, view)))
        for saddle, view in zip(saddles, views, strict=True)
        for curve in (_checked(saddle.curve(1)), saddle.curve(-1))
    ]
    return replace(tangle, curves=(*lines, *tangle.curves))


def _saddles(setup: SectionMap, solved: Sequence[SolvedOrbit], guesses: Sequence[Array]) -> list[Saddle]:
    """Return the orbits as fixed points of one map, with any that has an unstable sheet first."""
    system = setup.system
    for each in solved:
        check_is_hyperbolic(setup, each)
    pairs = zip(solved, guesses, strict=True)
    points = np.array([guess + system.wrap_angles(each.cycle.points[:, 0] - guess) for each, guess in pairs]).T[:3]
    # A negative multiplier exchanges the halves of a manifold, so two periods are taken as one.
    repeats = 1 + any(value.imag == 0 and value.real < 0 for each in solved for value in each.report.multipliers)
    finest = min((each.return_map for each in solved), key=lambda each: each.dt)
    space_map = replace(space_map_of(setup), return_map=finest, period=repeats * solved[0].report.period)
    turns = np.rint(space_map.in_turns(space_map(points) - points).T)
    if solved[0].report.period != solved[-1].report.period or (turns[0] != turns[-1]).any():
        raise InputError("the two orbits of a heteroclinic connection must have the same period and the same turns")
    space_map = replace(space_map, shift=turns[0] * space_map.periods)
    return sorted((Saddle(space_map, point) for point in points.T), key=lambda saddle: saddle.has_stable_sheet)


def _connect_saddles(setup: SectionMap, saddles: Sequence[Saddle]) -> Connection | Termination:
    source, target = saddles[0], saddles[-1]
    if source.has_stable_sheet == target.has_stable_sheet:
        kind, other = ("stable", "unstable") if source.has_stable_sheet else ("unstable", "stable")
        reason = f"a turnstile needs an unstable sheet and a stable one, and there is only the {kind} kind here"
        return Termination(Status.NO_ORBIT, reason, f"give --to a saddle with two {other} directions")
    # The sheets run from one saddle's plane to the other's, whatever the angle between those planes and the axis.
    axis = target.point - source.point
    direction = np.mean([each / (each @ axis) for each in (source.normal, target.normal)], 0)
    middle = float(direction @ (source.point + axis / 2))
    sheets = _checked(source.sheet()), _checked(target.sheet())
    first = connect(*sheets, direction, middle)
    if isinstance(first, Termination):
        return first
    # With these sizes, the sheets are round where they are compared, even if their two multipliers differ.
    sizes = np.exp([np.mean(sheet.exponents) * sigma for sheet, sigma in zip(sheets, first.halfway, strict=True)])
    return _connected(setup, source.sheet(sizes[0]), target.sheet(sizes[1]), direction, middle)


def _first_turn(circle: Circle) -> Array:
    """Return the points of a circle over the same turn as its sheets, whose position is measured along its winding."""
    lead = circle.winding @ circle.points[:, 0] / (circle.winding @ circle.winding)
    return circle(np.linspace(0, 1, _CURVE_POINTS) - lead)


def _hyperbolic_circle(setup: SectionMap, guess: Circle, resonance: Resonance) -> SolvedCircle | Termination:
    found = circle_from(setup, guess, resonance, "the hyperbolic circle")
    if isinstance(found, SolvedCircle) and not all(
        each.is_hyperbolic and each.turns < _REAL_TURNS for each in found.bundles
    ):
        kind = "has twisted manifolds, which bound no zone" if found.bundles[0].is_hyperbolic else "is not hyperbolic"
        return Termination(Status.NOT_APPLICABLE, f"the circle between the tubes of this resonance {kind}")
    return found


def _connect_circles(
    setup: SectionMap, zone: Zone, source: SolvedCircle, target: SolvedCircle
) -> Connection | Termination:
    """Connect the unstable manifold of one circle to the stable one of another, by the halves that face each other."""
    first, last = zone.phase_of(source.circle), zone.phase_of(target.circle)
    sheets = [
        _checked(sheet_of_circle(circle, bundle, way / 2 / float((zone.phase @ bundle.vectors.real).mean())))
        for circle, bundle, way in (
            (source.circle, source.bundles[0], last - first),
            (target.circle, target.bundles[1], first - last),
        )
    ]
    # Both sheets must belong to the same F, although their rotation numbers may round differently.
    turns = float(sheets[0].turns_of(sheets[1].map.shift - sheets[0].map.shift))
    stable = replace(sheets[1], map=sheets[0].map, rotation=sheets[1].rotation - turns)
    return _connected(setup, sheets[0], stable, zone.phase / (last - first), (first + last) / 2 / (last - first))


def _connected(
    setup: SectionMap, unstable: Manifold, stable: Manifold, direction: Array, middle: float
) -> Connection | Termination:
    """Do as `connect` does, and shorten the time step of a flow to suit the whole separatrix."""
    connection = connect(unstable, stable, direction, middle)
    if isinstance(connection, Termination) or not setup.system.is_flow:
        return connection
    tau = np.linspace(0, 1, 8)
    points = unstable(tau, connection.halfway[0] - tau)
    return connection.with_map(with_step_for(setup, unstable.map, points[:, np.isfinite(points).all(0)]))


def _checked(manifold: Manifold) -> Manifold:
    """Refuse a manifold that grows too slowly or too fast."""
    slow, fast = (each / manifold.map.period for each in manifold.exponents)
    if -math.log(manifold.start_size) > _MAX_ITERATES * slow:
        raise InputError(f"the manifolds grow too slowly to be followed, with the Lyapunov exponent {slow:.2g}")
    if manifold.exponents[1] > _MAX_EXPONENT:
        raise InputError(f"the manifolds grow too fast to be followed, with the Lyapunov exponent {fast:.2g}")
    return manifold


def _tangle(
    space_map: SpaceMap, connections: dict[str | None, Connection | Termination], ends: list[Array], repeats: int = 1
) -> SpaceTangle:
    """Compute the turnstile and the pieces of each connection. F is `repeats` periods of the orbit."""
    turnstiles = []
    sheets = []
    curves = []
    reasons = []
    for side, connection in connections.items():
        flux = connection if isinstance(connection, Termination) else flux_through(connection)
        if isinstance(flux, Termination):
            reasons.append(f"on the {side} side, {flux.message}" if side else flux.message)
        if isinstance(connection, Termination):
            continue
        view = View(connection.centre, connection.metric)
        for sheet, halfway in zip((connection.unstable, connection.stable), connection.halfway, strict=True):
            sheets.append(_sheet_piece(sheet, halfway + max(0.5, _SHEET_GROWTH / sheet.exponent), view))
        if not isinstance(flux, Termination):
            primary = _primary_curves(connection.unstable, flux.curves)
            turnstiles.append(
                SpaceTurnstile(
                    side,
                    flux.volume / repeats,
                    flux.error / repeats,
                    flux.method,
                    tuple(map(space_map.to_user, primary)),
                )
            )
            curves += [Piece("intersection", space_map.to_user(each)) for each in _images(connection, primary, view)]
    user_ends = tuple(map(space_map.to_user, ends))
    return SpaceTangle(tuple(turnstiles), tuple(sheets), tuple(curves), user_ends, "; ".join(reasons) or None)


def _primary_curves(unstable: Manifold, curves: list[Array]) -> list[Array]:
    """Return the points of the curves (τ, σ), each moved by whole iterates and turns to the middle of the sheet."""
    chosen = [
        each[:, np.unique(np.linspace(0, each.shape[1] - 1, _CURVE_POINTS).round().astype(int))] for each in curves
    ]
    if not chosen:
        return []
    chosen = [each - np.array([[0], [round(each[1].mean() - each[1, 0])]]) for each in chosen]
    points = np.split(unstable(*np.hstack(chosen)), np.cumsum([each.shape[1] for each in chosen])[:-1], 1)
    return [_in_first_turn(unstable, each) for each in points]


def _images(connection: Connection, curves: list[Array], view: View) -> list[Array]:
    """Return some curves with their images and preimages, as far as the sheets are shown, cut into turns."""
    sheet = connection.unstable
    if not curves:
        return []
    layers = [np.hstack(curves)]
    for _ in range(math.ceil(_SHEET_GROWTH / sheet.exponent)):
        layers = [sheet.map.inverse(layers[0]), *layers, sheet.map(layers[-1])]
    breaks = np.cumsum([each.shape[1] for each in curves])[:-1]
    images = [each for layer in layers for each in np.split(view.clipped(sheet, layer), breaks, 1)]
    pieces = [
        piece
        for each in images
        if np.isfinite(each).all()
        for piece in np.split(each, 1 + np.flatnonzero(np.diff(np.floor(sheet.turns_of(each)))), 1)
    ]
    return [_in_first_turn(sheet, piece) for piece in pieces if piece.shape[1] > 1]


def _in_first_turn(sheet: Manifold, points: Array) -> Array:
    return np.asarray(points - sheet.winding[:, None] * np.floor(sheet.turns_of(points).mean()))


def _sheet_piece(sheet: Manifold, end: float, view: View) -> Piece:
    points, triangles = sheet_mesh(sheet, end, view)
    return Piece(_kind(sheet), sheet.map.to_user(points), triangles)


def _kind(manifold: Manifold) -> str:
    return "stable" if manifold.is_stable else "unstable"
