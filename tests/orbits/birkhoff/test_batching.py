"""The results of orbits must not depend on the lanes or the threads that advance them."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

import numpy as np
import pytest

from vptori_cli import load_system, set_threads
from vptori_cli.orbits.birkhoff.averages import Observable, weighted_averages
from vptori_cli.orbits.birkhoff.batching import OrbitQueue
from vptori_cli.orbits.integrate import driver, lanes
from vptori_cli.orbits.integrate.methods import Method


def orbits(system, count, seed):
    """Return the parameters, points and tangent vectors of random orbits. Chaotic ones magnify any rounding."""
    random = np.random.default_rng(seed)
    values = system.definition.parameter_values(0.1, [0.5] * system.free_count)
    points = random.random((system.n, count))
    return system.parameter_columns(values, count), points, random.random((system.n, 1, count))


def averager(system):
    def average(parameters, points, tangents, length):
        signals = [Observable(row) for row in range(system.d)]
        return weighted_averages(system, signals, parameters, points, length, tangents=tangents, by_free=True)

    return average


@pytest.mark.parametrize("name", ["standard-vp", "abc"])
def test_the_number_of_lanes_changes_no_bit(monkeypatch, name):
    system = load_system(name)
    results = []
    for width in (2, 4, 8, 16, 32):
        monkeypatch.setattr(driver, "lanes_for", lambda *_, width=width: width)
        results.append(asdict(averager(system)(*orbits(system, 37, 0), 200)))
    np.testing.assert_equal(results[1:], results[:-1])


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_each_caller_of_the_queue_gets_its_own_orbits(threads):
    system = load_system("standard-vp")
    sizes = [(3, 100), (8, 100), (27, 100), (72, 50), (9, 100)]
    requests = [(*orbits(system, count, count), length) for count, length in sizes]
    expected = [asdict(averager(system)(*request)) for request in requests]
    set_threads(threads)
    queue = OrbitQueue(averager(system), 32)
    with ThreadPoolExecutor(len(requests)) as callers:
        found = list(callers.map(lambda request: asdict(queue.averages(*request)), requests))
    np.testing.assert_equal(found, expected)


def test_an_error_in_the_queue_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        OrbitQueue(lambda *_: 1 / 0, 32).averages(*orbits(load_system("chirikov"), 20, 0), 10)


@pytest.mark.parametrize(
    ("register", "threads", "count", "width"),
    [(8, 1, 64, 32), (8, 1, 48, 16), (8, 1, 8, 8), (8, 2, 32, 16), (8, 8, 64, 8), (4, 1, 64, 8), (2, 1, 64, 8)],
)
def test_wide_loops_are_full_and_leave_no_thread_idle(monkeypatch, register, threads, count, width):
    monkeypatch.setattr(lanes, "doubles_per_register", lambda: register)
    set_threads(threads)
    assert lanes.lanes_for(load_system("abc"), Method(), 2, count, 10**6) == width
