"""The generalised Farey tree of Kim and Ostlund, which names rotation vectors in two dimensions.

A node is a triple of integer vectors (m₁, m₂, n). From the unit vectors, `l` takes (t₀, t₁, t₂) to
(t₁, t₂, t₀ + t₁) and `r` to (t₂, t₀, t₀ + t₁). The third vector gives the approximant (m₁/n, m₂/n).
"""

from __future__ import annotations

import itertools
import operator
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce

from vptori_cli.core.errors import InputError, excerpt

# The most turns in a path that is typed.
MAX_PATH_LENGTH = 200
# The deepest level that may be listed, which has a million paths.
MAX_LEVEL = 22

Vector = tuple[int, ...]
Node = tuple[Vector, Vector, Vector]

_ROOT: Node = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
# These two branches tile the unit square.
_UNIT_SQUARE = ("llr", "rrl")
# Far more than any path needs to reach a usable period, or to shrink its triangle below double precision.
_MAX_TURNS = 20_000
# A path whose integers outgrow this many bits has no single limit.
_MAX_BITS = 50_000


@dataclass(frozen=True)
class FareyPath:
    """An infinite path in the Farey tree: the turns of `head`, followed by the turns of `tail` repeated for ever."""

    head: str
    tail: str = "r"

    @classmethod
    def parse(cls, text: str) -> FareyPath:
        r"""Read a path from text.

        Parameters
        ----------
        text
            A path in a form such as `ll`, `LL`, `l l r̄`, `ll(r)`, `ll\bar{r}` or `ll(rl)`. The default tail is r.

        Returns
        -------
        FareyPath
            The path.
        """
        if len(text) > 4 * MAX_PATH_LENGTH or len(re.findall("[lrLR]", text)) > MAX_PATH_LENGTH:
            raise InputError(f"a Farey path may have at most {MAX_PATH_LENGTH} turns")
        plain = re.sub(r"[\s$,]", "", text.lower())
        plain = re.sub(r"\\(?:bar|overline)(?:\{([lr]+)\}|([lr]))", r"(\1\2)", plain)
        plain = re.sub("(?:[lr][\u0304\u0305])+$", lambda barred: f"({barred[0][::2]})", plain)
        match = re.fullmatch(r"([lr]*)(?:\(([lr]+)\))?", plain)
        if not plain or not match:
            raise InputError(
                f"{excerpt(text)} is not a Farey path: use the letters l and r, "
                "then perhaps a repeating tail in parentheses, as in llrl or ll(rrl)"
            )
        return cls(match[1], match[2] or "r")

    def __str__(self) -> str:
        return self.head if self.head and self.tail == "r" else f"{self.head}({self.tail})"

    @property
    def slug(self) -> str:
        """The path as part of a file name: ll(rl) is ll_rl."""
        return str(self).replace("(", "_").replace(")", "")

    def nodes(self) -> Iterator[Node]:
        """Yield the node after each turn, without end."""
        node = _ROOT
        for turn in itertools.chain(self.head, itertools.cycle(self.tail)):
            node = _child(node, turn)
            yield node

    def omega(self) -> tuple[float, ...]:
        """Return the limit of the approximants, correctly rounded. Raise an InputError if there is no single limit."""
        node, tail = (reduce(_child, turns, _ROOT) for turns in (self.head, self.tail))
        # The tail is doubled each time, because a tail such as (rl) converges only slowly, to a rational limit.
        for _ in range(90):
            node = _product(tail, node)
            tail = _product(tail, tail)
            if all(n for *_, n in node):
                (m1, m2, n), *others = sorted(node, key=lambda vector: vector[-1])
                if all((abs(a * n - m1 * c) + abs(b * n - m2 * c)) * 10**22 < n * c for a, b, c in others):
                    return m1 / n, m2 / n
            if max(map(max, tail)).bit_length() > _MAX_BITS:
                break
        raise InputError(f"the Farey path {self} has no single limit: its tail runs along a resonance")

    def approximants(self, max_period: int) -> list[Vector]:
        """Return the approximants (m₁, m₂, n) in the order of increasing period n, up to `max_period`."""
        approximants: list[Vector] = []
        for *_, vector in itertools.islice(self.nodes(), _MAX_TURNS):
            if vector[-1] > max_period:
                break
            if vector[-1] > (approximants[-1][-1] if approximants else 0):
                approximants.append(vector)
        return approximants


def farey(path: str) -> tuple[float, ...]:
    """Compute the rotation vector that a path in the generalised Farey tree names.

    Parameters
    ----------
    path
        The turns, as the letters l and r. A repeating tail may follow in parentheses, and the default tail is r.

    Returns
    -------
    tuple of float
        The two components of ω.

    Examples
    --------
    The path "ll" gives the spiral mean (σ − 1, σ² − 1), where σ³ = σ + 1.

    >>> [round(component, 6) for component in farey("ll")]
    [0.324718, 0.754878]
    """
    return FareyPath.parse(path).omega()


def paths_at_level(level: int) -> list[FareyPath]:
    """List the paths of one length that lie in the unit square.

    Parameters
    ----------
    level
        The number of turns, which is at least 3.

    Returns
    -------
    list of FareyPath
        The 2^(level − 2) paths, each with a tail of r.
    """
    if not 3 <= level <= MAX_LEVEL:
        raise InputError(f"the level must be from 3, where the tree enters the unit square, to {MAX_LEVEL}")
    return [
        FareyPath((branch + "".join(turns)).rstrip("r"))
        for branch in _UNIT_SQUARE
        for turns in itertools.product("rl", repeat=level - 3)
    ]


def turns_towards(omega: Sequence[float], count: int) -> str:
    """Find the first turns of the path to a rotation vector.

    Parameters
    ----------
    omega
        The two components of the rotation vector, which must be positive.
    count
        The number of turns.

    Returns
    -------
    str
        The turns, as the letters l and r.
    """
    # These are the coordinates of (ω₁, ω₂, 1) in the basis of the current node.
    a = Fraction(omega[0])
    b = Fraction(omega[1])
    c = Fraction(1)
    turns = ""
    for _ in range(count):
        turns += "l" if b >= a else "r"
        a, b, c = (b - a, c, a) if b >= a else (c, a - b, b)  # the inverse of that turn
    return turns


def nearest_path(omega: Sequence[float], within: float) -> FareyPath | None:
    """Find the shortest path with a tail of r whose limit is near a rotation vector.

    Parameters
    ----------
    omega
        The two components of the rotation vector.
    within
        The difference that is allowed in each component.

    Returns
    -------
    FareyPath or None
        The path, or None if no path of fewer than 120 turns is near enough.
    """
    turns = turns_towards(omega, 120) if min(omega) > 0 else ""
    for length in range(1, len(turns)):
        path = FareyPath(turns[:length].rstrip("r"))
        if all(abs(a - b) <= within for a, b in zip(path.omega(), omega, strict=True)):
            return path
    return None


def _child(node: Node, turn: str) -> Node:
    """Return the node that one turn leads to."""
    first, second, third = node
    mediant = tuple(a + b for a, b in zip(first, second, strict=True))
    return (second, third, mediant) if turn == "l" else (third, first, mediant)


def _product(turns: Node, node: Node) -> Node:
    """Return the node that is reached from `node` by the turns that lead from the root to `turns`."""
    a, b, c = (tuple(sum(map(operator.mul, row, column)) for column in zip(*node, strict=True)) for row in turns)
    return a, b, c
