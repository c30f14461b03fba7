"""The `System` that a user holds for a traced function, which may read variables that change between calls."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from vptori_cli.core.arrays import Array
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.system import Parameters, System
from vptori_cli.systems.tracing.tracer import traced
from vptori_cli.tori.start.solver import system_of


class FunctionSystem(System):
    """A system that follows the changes of its function. Computations use `current()`, which never changes."""

    def __init__(self, definition: Definition, *rest: Any) -> None:
        super().__init__(definition, *rest)
        assert definition.supplied
        # For a single evaluation, calling the function is quicker than making sure of its trace.
        self._called = System(replace(definition, supplied=replace(definition.supplied, trace=None)))

    def current(self) -> System:
        """Trace the function again, and return the system that it now defines."""
        if self.compiled and (definition := traced(self.definition)) is not self.definition:
            vars(self).clear()
            FunctionSystem.__init__(self, definition)
        return system_of(self.definition)

    def __call__(self, points: Iterable[Any], parameters: Parameters | None = None) -> Array:
        """Evaluate the function itself."""
        return self._called(points, parameters)

    def density(self, points: Array, parameters: Parameters) -> Array:
        """Evaluate the density's function itself."""
        return self._called.density(points, parameters)

    def jacobian(self, points: Array, parameters: Parameters) -> Array:
        """Differentiate the function as it is now."""
        return self.current().jacobian(points, parameters)
