import math
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import cart

import optctl as oc
from optctl._jax import with_loop_threshold

speed = lambda t, x, u, p: x["v"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"final": {"vv": 0}}, "'vv'.*Did you mean 'v'"),
        ({"bounds": {"y": (0, 1)}}, "bounds names 'y'"),
        ({"initial": {"x": 0}, "final": {}}, "name 'v' in dynamics"),
        ({"initial": {"x": 0, "v": 0, "m": 1}}, "no rate for the state 'm'"),
        ({"initial": {"x": [0, 0], "v": 0}}, r"shape \(\) for the state 'x'"),
        ({"final": {"x": [1, 2]}}, r"final\['x'\] has shape"),
        ({"controls": {"a": oc.Free(0, 1, -1)}}, r"controls\['a'\] has lo > hi"),
        ({"controls": {"a": 1.0}}, r"controls\['a'\] as oc.Free"),
        ({"bounds": {"x": (2, 1)}}, r"bounds\['x'\] has lo > hi"),
        ({"bounds": {"x": (0.5, None)}}, r"initial\['x'\] lies outside"),
        ({"bounds": {"x": (None, 0.5)}}, r"final\['x'\] lies outside"),
        ({"bounds": {"x": 3}}, "must be a pair"),
        ({"initial": {"x": math.nan, "v": 0}}, r"initial\['x'\] must be finite"),
        ({"initial": {"x": "0", "v": 0}}, "must be a real number"),
        ({"params": {"w": np.array([1, math.nan])}}, r"params\['w'\] must be finite"),
        ({"tf": 0}, "tf must come after t0"),
        ({"tf": oc.Free(1.0), "t0": 2}, "tf must come after t0"),
        ({"tf": oc.Until(lambda t, x, p: x["x"], 1, direction=2)}, "direction"),
        ({"running_cost": lambda t, x, u, p: jnp.ones(2)}, "running_cost must return one number"),
        ({"running_cost": lambda t, x, u, p: None}, "return statement"),
        ({"running_cost": lambda t, x, u, p: np.sin(u["a"])}, "Use jax.numpy.* in running_cost"),
        ({"running_cost": lambda t, x, u, p: math.sin(u["a"])}, "Use jax.numpy"),
        ({"running_cost": lambda t, x, u, p: 1 if x["x"] > 0 else 0}, "Use jnp.where"),
        ({"terminal_cost": speed}, r"terminal_cost, called as \(t, x, p\)"),
        ({"constraints": [oc.Path(speed)]}, r"Give constraints\[0\].* a limit"),
        ({"constraints": [oc.Path(speed, hi=[1, 2])]}, r"constraints\[0\].* has shape"),
        ({"constraints": [oc.At(3, lambda t, x, p: t, 0, 1)]}, "not between t0 and tf"),
        ({"constraints": [speed]}, "must be oc.Path"),
        ({"initial": {"x": np.zeros(5000), "v": 0}}, "the limit is"),
    ],
)
def test_a_wrong_statement_is_named(changes, words):
    with pytest.raises(oc.ProblemError, match=words):
        cart(**changes)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"guess": {"aa": 1}}, "guess names 'aa'"),
        ({"guess": {"a": [1, 2, 3]}}, r"guess\['a'\] has shape"),
        ({"guess": {"a": lambda t: math.nan}}, "must be finite"),
        ({"intervals": 0}, "intervals must be from 1"),
        ({"intervals": 10**9}, "limit"),
        ({"intervals": 2.5}, "whole number"),
        ({"tol": 0}, "tol must be"),
        ({"method": oc.InteriorPoint}, "must be an instance"),
    ],
)
def test_a_wrong_argument_is_named(options, words):
    with pytest.raises(oc.ProblemError, match=words):
        oc.solve(cart(), **options)


def test_a_size_past_the_memory_limit_is_refused_at_once():
    big = oc.Problem(
        lambda t, x, u, p: x * u,
        initial=np.ones(1000),
        controls=oc.Free(),
        tf=1,
        terminal_cost=lambda t, x, p: x[0],
    )
    with pytest.raises(oc.ProblemError, match="GiB"):
        oc.solve(big, intervals=1000)


def test_a_traced_solve_needs_a_fixed_size():
    with pytest.raises(oc.ProblemError, match="intervals=N"):
        jax.jit(lambda w: oc.solve(cart().replace(params={"w": w})).cost)(1.0)


def test_replace_changes_only_the_named_entries():
    problem = cart()
    changed = problem.replace(initial={"v": 2}, final={"v": None})
    assert changed.initial == {"x": 0, "v": 2}
    assert changed.final == {"x": 1}
    assert problem.initial["v"] == 0
    with pytest.raises(oc.ProblemError, match="'ww'"):
        problem.replace(params={"ww": 2})
    with pytest.raises(AttributeError):
        problem.tf = 2


def test_the_same_statement_has_the_same_structure_and_another_does_not():
    structure = jax.tree.structure(cart())
    assert structure == jax.tree.structure(cart(params={"w": 7}, tf=3))
    assert structure != jax.tree.structure(
        cart(running_cost=lambda t, x, u, p: p["w"] * u["a"] ** 2 / 3)
    )


def test_a_changed_global_is_seen_by_the_next_problem():
    weight = [1.0]
    cost = lambda t, x, u, p: weight[0] * u["a"] ** 2
    first = cart(running_cost=cost)
    weight[0] = 2.0
    assert jax.tree.structure(first) != jax.tree.structure(cart(running_cost=cost))


def test_params_may_hold_a_module():
    network = eqx.nn.MLP(1, "scalar", 3, 1, key=jax.random.key(0))
    problem = cart(params={"net": network}, running_cost=lambda t, x, u, p: p["net"](u["a"][None]))
    assert "net" in repr(problem)


def test_the_xla_flag_merges_with_the_users_own():
    merged = with_loop_threshold("--a=1 --xla_backend_extra_options=b=2")
    assert merged.count("extra_options") == 1
    assert "--a=1" in merged
    assert merged.endswith(",b=2")
    assert with_loop_threshold(merged) == merged


def test_importing_loads_neither_matplotlib_nor_pandas():
    code = "import sys, optctl; sys.exit('matplotlib' in sys.modules or 'pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
