import jax
import numpy as np
import pytest
from problems import cart

import optctl as oc


def drive(t, x, u, p):
    return {"x": u["u"]}


def two(first=None, **second):
    common = {"dynamics": drive, "controls": {"u": oc.Free()}}
    return {
        "up": oc.Phase(**common | {"tf": 1, "initial": {"x": 0}} | (first or {})),
        "down": oc.Phase(**common | {"duration": 1} | second),
    }


@pytest.mark.parametrize(
    ("phases", "message"),
    [
        (two(dynamics=lambda t, x, u, p: {"x": x["h"]}), "'down'.*'h'.*not defined"),
        (two(dynamics=lambda t, x, u, p: {"x": 0.0, "h": 1.0}), "'down'.*'h', which is no state"),
        (two(jump=lambda t, x, p: {"h": 1.0}), "'down'.*no rate for the state 'h'"),
        (two(jump=lambda t, x, p: x["x"]), "'down'.*must return a dict"),
        (two(jump=lambda t, x, p: x, initial={"x": 1}), "'down'.*Both jump and initial"),
        (two(initial={"y": None}), "'down'.*'y', which is no state to drop"),
        (two(after="upp"), "'down'.*Did you mean 'up'"),
        (two(after="down"), "circle.*'down' follows 'down'"),
        (two({"after": "down"}), "circle.*'up' follows 'down'"),
        (two(tf=2), "'down'.*both"),
        (two(duration=None), "'down'.*neither"),
        (two(duration=-1), "'down'.*positive"),
        (two(duration=None, tf=0.5), "'down'.*tf must come after"),
        (two({"jump": lambda t, x, p: x}), "'up'.*no jump"),
        (two({"initial": None}), "'up'.*initial"),
        (
            two(constraints=[oc.At(5, lambda t, x, p: x["x"], 0)]),
            "'down'.*5.0, which is not between",
        ),
        (two(params={"w": oc.WhiteNoise(1.0)}), "'down'.*noise"),
        ({}, "at least one"),
        ({"up": cart()}, "must be an oc.Phase"),
    ],
)
def test_bad_phases_are_named(phases, message):
    with pytest.raises(oc.ProblemError, match=message):
        oc.MultiPhase(phases)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: oc.solve(p, guess={"dwn": {"x": 1}}), "Did you mean 'down'"),
        (lambda p: oc.solve(p, guess={"down": {"y": 1}}), "'down'.*'y'"),
        (lambda p: oc.solve(p, guess={"down": 1}), "must be a dict"),
        (lambda p: oc.solve(p, scales={"down": {"x": -1}}), "'down'.*positive"),
        (lambda p: p.replace(initial={"x": 1}), "phases="),
        (lambda p: p.replace(phases={"up": {"final": {"y": 1}}}), "'up'.*'y'"),
        (lambda p: oc.solve_batch(p, final={"x": np.ones(2)}), "phases="),
        (lambda p: p.replace(constraints=[oc.Path(drive, 0)]), "only oc.Ends"),
        (lambda p: oc.verify(p, oc.solve(cart())), "phases"),
    ],
)
def test_bad_arguments_about_phases(call, message):
    with pytest.raises(oc.ProblemError, match=message):
        call(oc.MultiPhase(two()))


def test_a_statement_is_a_pytree_that_keeps_the_order_of_its_names():
    start = {"z": 0, "a": 1}
    first = oc.Phase(lambda t, x, u, p: x, tf=1, initial=start)
    problem = oc.MultiPhase({"z": first, "a": oc.Phase(lambda t, x, u, p: x, duration=oc.Free())})
    again = jax.tree.map(lambda leaf: leaf, problem).replace(phases={"a": {"tf": 3}})
    assert list(again.phases) == list(again.phases["z"].initial) == ["z", "a"]
    assert (again.phases["a"].tf, again.phases["a"].duration) == (3, None)
    assert "after z; states z, a" in repr(again)
