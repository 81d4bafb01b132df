"""NumPy and XLA run one source, and must give one answer."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import in_ci, regulator

import optctl as oc

# On a mesh this coarse their optima are many and close together, and round-off picks one.
MANY_OPTIMA = {"glider"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    in_ci(
        [name for name in oc.examples.ALL if name not in MANY_OPTIMA],
        *("bryson_denham", "goddard", "overshoot", "shuttle", "moon_landing", "consumption"),
        *("van_der_pol", "singular_arc", "rayleigh", "zermelo"),
    ),
)
def test_both_engines_agree_on_every_example(name):
    example = oc.examples.ALL[name]
    solve = partial(oc.solve, guess=example.guess, intervals=32)
    with warnings.catch_warnings(action="ignore", category=oc.ConvergenceWarning):
        eager, compiled = solve(example.problem), jax.jit(solve)(example.problem)
    assert eager.success
    assert compiled.success
    assert_allclose(compiled.cost, eager.cost, rtol=1e-5)
    assert_allclose(compiled.tf, eager.tf, rtol=1e-3)
    for read in (oc.Solution.x, oc.Solution.costate):
        paths = [jax.tree.leaves(read(each, each.t)) for each in (compiled, eager)]
        for one, other in zip(*paths, strict=True):
            assert_allclose(one, other, atol=1e-2 * np.abs(other).max() + 1e-6)


@pytest.mark.slow
def test_the_mesh_does_not_depend_on_what_was_solved_before(monkeypatch, slide):
    first = oc.solve(slide)
    monkeypatch.setattr("optctl._solve.engine._WORK_OF_COMPILING", 0)
    monkeypatch.setattr("optctl._solve.engine._LIKELY_ITERATIONS", -1000)
    later = oc.solve(slide)
    assert later.iterations == first.iterations
    assert_allclose(later.t, first.t, rtol=1e-6)


def test_repeats_are_compiled_once_that_pays_and_the_answer_stays(compilations):
    problem = regulator(running_cost=lambda t, x, u, p: p["q"] * x["x"] ** 2 + u["u"] ** 2)
    counts = []
    for q in np.linspace(1, 4, 200):
        compilations.clear()
        solution = oc.solve(problem.replace(params={"q": q}), intervals=8)
        assert_allclose(solution.cost, q**0.5 * np.tanh(q**0.5), rtol=1e-6)
        counts.append(len(compilations))
    first, later = np.flatnonzero(counts)
    assert first == 0
    assert later > 20
