"""Fixtures that several folders of tests share."""

from contextlib import contextmanager

import pytest

from sktkaczmarz.solver import _fit, _stream
from sktkaczmarz.solver.kaczmarz import _reference
from sktkaczmarz.solver.systems import _cost, exact_system


@pytest.fixture(scope="session")
def storage():
    """Return a context in which fits on all rows must end on a "factor" or "products".

    It limits the size of a factor, and checks the route of every fit. For row steps,
    what they ask of the spectral solver counts too. `storage("rows")` allows only them.
    """
    usual, finish = _cost.LARGEST_FACTOR, _fit.finish

    @contextmanager
    def forced(wanted, largest=None):
        seen = set()

        def spy(problem, run, *arguments):
            seen.add(run.route.storage)
            return finish(problem, run, *arguments)

        def reference(rows):
            system = exact_system(rows)
            seen.add(type(system).__name__.lower())
            return system

        with pytest.MonkeyPatch.context() as patch:
            limit = usual if wanted == "factor" else 0
            patch.setattr(_cost, "LARGEST_FACTOR", largest or limit)
            patch.setattr(_fit, "finish", spy)
            patch.setattr(_stream, "finish", spy)
            patch.setattr(_reference, "exact_system", reference)
            yield
        assert wanted in seen <= {wanted, "rows"}

    return forced
