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
        *("bryson_denham", "goddard", "overshoot", "consumption", "singular_arc", "zermelo"),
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
def test_the_mesh_does_not_depend_on_the_engine(slide):
    first, later = (oc.solve(slide, compile=compile) for compile in (False, True))
    assert later.iterations == first.iterations
    assert_allclose(later.t, first.t, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: oc.solve(regulator(), compile="yes"), "True, False or None"),
        (lambda: oc.solve(regulator(), oc.Shooting(), compile=False), "always compiled"),
        (lambda: jax.jit(partial(oc.solve, intervals=2, compile=False))(regulator()), "under jit"),
        (lambda: oc.solve_batch(regulator(), tf=[1], compile=False, vectorise=True), "vectorise"),
        (lambda: oc.RecedingHorizon(regulator(), intervals=2, iterations=1, compile=False), "iter"),
    ],
)
def test_what_must_be_compiled_refuses_not_to_be(call, words):
    with pytest.raises(oc.ProblemError, match=words):
        call()
