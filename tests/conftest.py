import gc
import os

os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

import optctl as oc

# Tracing is much of the tests' time, and these two make it a sixth faster.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """Most tests spend their time compiling, which takes half as long without optimisation."""
    jax.config.update("jax_disable_most_optimizations", "optimised" not in request.keywords)


@pytest.fixture(autouse=True)
def no_compiling_in_the_background(monkeypatch):
    """It would take a core from the other tests, and make each depend on those before it."""
    monkeypatch.setattr("optctl._host.tiers._SECONDS_TO_COMPILE", float("inf"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The quick tests of a file share compiled solvers, so they run in one process."""
    for item in items:
        if not any(item.get_closest_marker(name) for name in ("slow", "xdist_group")):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.fixture
def compilations():
    """A list that gains an entry for each program that XLA compiles."""
    found = []

    def listen(event, *_, **__):
        found.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def slide():
    return oc.examples.brachistochrone.problem
