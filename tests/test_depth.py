"""What a GPU needs: no loop that takes the points or the members one at a time."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import stepped, stepped_optimum

import optctl as oc
from optctl._numerics import dense

MEMBERS, INTERVALS = 37, 53  # primes, which nothing else in the program counts to


def loop_lengths(method):
    """The constants that the loops of a batch, lowered for CUDA, compare their counters with."""
    slide = oc.examples.brachistochrone.problem
    batch = lambda g: (
        oc.solve_batch(slide, method, params={"g": g}, intervals=INTERVALS, vectorise=True).cost
    )
    text = jax.export.export(jax.jit(batch), platforms=["cuda"])(np.ones(MEMBERS)).mlir_module()
    lengths = set()
    for function in text.split("func.func"):
        constants = dict(re.findall(r"(%\w+) = stablehlo.constant dense<(\d+)>", function))
        for condition in re.findall(r"\bcond \{(.*?)\} do \{", function, re.DOTALL):
            lengths |= {int(constants.get(name, 0)) for name in re.findall(r"%\w+", condition)}
    return lengths


@pytest.mark.slow
def test_only_the_recursions_run_along_the_mesh_and_parallel_removes_those():
    plain, parallel = loop_lengths(None), loop_lengths(oc.InteriorPoint(parallel=True))
    # The others are the rollout of a new start, which runs only after a failure, and its steps.
    assert {length for length in plain if length >= MEMBERS} == {INTERVALS + 1, 3 * INTERVALS, 60}
    assert max(parallel) < MEMBERS


@pytest.mark.slow
def test_the_logarithmic_recursion_gives_the_same_answers():
    method, problem = oc.InteriorPoint(parallel=True), stepped(2, steps=40)
    found = jax.jit(lambda problem: oc.solve(problem, method))(problem)
    start = np.asarray(problem.initial)
    assert_allclose(found.cost, start @ stepped_optimum(problem, 40)[0] @ start, rtol=1e-6)
    goddard = oc.examples.goddard
    solve = lambda problem: oc.solve(problem, method, guess=goddard.guess, intervals=25)
    found = jax.jit(solve)(goddard.problem)
    assert found.success
    assert_allclose(found.cost, goddard.cost, rtol=1e-4)


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("stage", [0, 2, 4])
def test_one_concave_stage_anywhere_fails_the_inertia_test(stage, parallel):
    forms, links = np.tile(np.eye(3), (5, 1, 1)), np.random.default_rng(0).normal(size=(5, 2, 3))
    first = jax.jit(lambda forms: dense.riccati(forms, links, 1, parallel).rest[0])
    assert np.isfinite(first(forms)).all()
    forms[stage, 0, 0] = -100
    assert np.isnan(first(forms)).all()


@pytest.mark.slow
def test_the_logarithmic_recursion_does_not_call_a_saddle_a_success():
    """The guess is stationary, and the cost is concave only in the second half."""
    problem = oc.Problem(
        oc.Discrete(lambda t, x, u, p: x + u, 1),
        initial=0.0,
        controls=oc.Free(0.0),
        tf=8,
        running_cost=lambda t, x, u, p: (3.5 - t) * u**2 + u**4,
    )
    found = jax.jit(lambda problem: oc.solve(problem, oc.InteriorPoint(parallel=True)))(problem)
    assert found.success
    assert_allclose(found.cost, -np.sum((np.arange(4, 8) - 3.5) ** 2) / 4, rtol=1e-5)
