"""A plain trisection on screening tests, which improves the guess of ε_cr before the costly tests begin.

Positions are those of `bisection.py`, and tests are made at multiples of the spacing h, two in each round. The *stride*
is the expected error of the guess.

1. Test guess − stride and guess + stride.
2. Until a test fails, test p + Δ and p + 2Δ, where p is the furthest position that passed, and
   Δ = min(max(stride, (p − guess)/2), max_step).
3. Trisect the gap between the first failure and the last position before it that passed, until the gap is h. While no
   test has passed, the tests stay near the failure, at most max(stride, guess − failure) apart.
"""

from __future__ import annotations

from collections.abc import Callable

from vptori_cli.breakup.search.bisection import Bisection


def last_passing_position(search: Bisection, stride: int, passes: Callable[[list[int]], list[bool]]) -> int:
    """Locate the position at which a screening test begins to fail.

    Parameters
    ----------
    search
        The search that is being prepared. It gives the range, the spacing, the guess and the longest step.
    stride
        The distance of the first two tests from the guess.
    passes
        A function that makes the tests of one round, and returns whether each position passed.

    Returns
    -------
    int
        The last position that passed before the first failure, or `search.start` if there is none.

    Examples
    --------
    >>> search = Bisection(start=0, end=400, spacing=4, guess=60, max_step=40)
    >>> last_passing_position(search, 20, lambda positions: [position < 150 for position in positions])
    148
    """
    spacing = search.spacing
    passed: dict[int, bool] = {}
    proposed: list[float] = [search.guess - stride, search.guess + stride]
    low = search.start
    high = None
    while True:
        clipped = {min(max(spacing * round(each / spacing), search.start + spacing), search.end) for each in proposed}
        positions = sorted(each for each in clipped if low < each and (high is None or each < high))
        if not positions:
            return low
        passed |= zip(positions, passes(positions), strict=True)
        high = min((position for position in passed if not passed[position]), default=None)
        low = max((position for position in passed if high is None or position < high), default=search.start)
        if high is None:
            step: float = min(max(stride, (low - search.guess) // 2), search.max_step)
            proposed = [low + step, low + 2 * step]
        else:
            step = (high - low) / 3
            if low == search.start:
                step = min(step, max(stride, search.guess - high))
            proposed = [high - max(spacing, step), high - max(spacing, 2 * step)]
