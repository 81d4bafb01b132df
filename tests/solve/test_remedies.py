"""Each remedy rescues problems that are not solved without it, or only with twice the work."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import optctl as oc
from benchmarks import breaks, hard_cases, outside_cases, phase_cases, remedies, restatements
from benchmarks.generator import generated
from tests.solve.test_sensitive import satellite

NAMED = oc.examples.ALL | outside_cases.CASES | phase_cases.CASES
# After a guess that is far off, the later starts are made from straight lines too.
OTHER_STARTS = "straight lines between the ends; a rollout of the guessed controls; a nudged guess"


def effort(dynamics=lambda t, x, u, p: {"x": u["u"]}, **parts):
    stated = {"initial": {"x": 0}, "controls": {"u": oc.Free()}, "tf": 1}
    return oc.Problem(dynamics, **stated | {"running_cost": lambda t, x, u, p: u["u"] ** 2} | parts)


def known(example):
    return example.problem, example.guess, example.cost


def restated(seed):
    """Its cost is in other units, so `verify` alone checks it."""
    found = restatements.restatement(seed)
    return found.problem, found.guess, None


def swing():
    """Forty cycles, pumped at resonance by a sine of amplitude 2 / tf."""
    return (
        effort(
            lambda t, x, u, p: {"x": x["v"], "v": u["u"] - x["x"]},
            initial={"x": 0, "v": 0},
            final={"x": 1, "v": 0},
            controls={"u": oc.Free(0.0, -0.01, 0.01)},
            tf=80 * np.pi,
        ),
        None,
        2 / (80 * np.pi),
    )


def round_a_post():
    """Two tangents and an arc, at a constant speed. The guess runs through the very centre."""
    return (
        effort(
            lambda t, x, u, p: {"x": u["u"][0], "y": u["u"][1]},
            initial={"x": -1, "y": 0},
            final={"x": 1, "y": 0},
            controls={"u": oc.Free(np.zeros(2))},
            running_cost=lambda t, x, u, p: u["u"] @ u["u"],
            constraints=[oc.Path(lambda t, x, u, p: x["x"] ** 2 + x["y"] ** 2, lo=0.25)],
        ),
        None,
        (3**0.5 + np.pi / 6) ** 2,
    )


def between_two_wells():
    wells = lambda t, x, u, p: u["u"] ** 2 + (x["x"] ** 2 - 1) ** 2
    return effort(final={"x": 0}, tf=3, running_cost=wells), None, None


def diode():
    """A tenth of either voltage across it is forty e-folds of its current."""

    def rates(t, x, u, p):
        current = 1e-9 * jnp.exp((x["a"] - x["b"]) / 0.025)
        return {"a": u["u"] - current, "b": u["u"] + current}

    return effort(rates, initial={"a": 10.0, "b": 9.7}, final={"b": 20.0}), None, None


def fading_engine():
    """Its limit closes on its bound. It takes all that it can, u = (1 - t)**2, up to t = 1."""
    return (
        effort(
            lambda t, x, u, p: {"x": x["v"], "v": u["u"]},
            initial={"x": 0, "v": 0},
            controls={"u": oc.Free(0.5, 0, 1)},
            tf=2,
            terminal_cost=lambda t, x, p: -x["x"],
            constraints=[oc.Path(lambda t, x, u, p: u["u"] - jnp.maximum(0, 1 - t) ** 2, hi=0)],
        ),
        None,
        1 / 5 - 1 / 3 - 1 / 4,
    )


def gear_change():
    """Its Hamiltonian is concave, and it switches where the price passes the gain, at t = 0.7."""
    cost = lambda t, x, u, p: (t - 0.7) * u["u"] + 0.5 * u["u"] * (1 - u["u"])
    return effort(controls={"u": oc.Free(0.5, 0, 1)}, running_cost=cost), None, -(0.7**2) / 2


def tanks_at_rest():
    """Twenty in a row, of which the last is to follow a level."""
    return (
        effort(
            lambda t, x, u, p: {"h": 4 * (jnp.append(u["u"], x["h"][:-1]) - x["h"])},
            initial={"h": np.zeros(20)},
            tf=10,
            running_cost=lambda t, x, u, p: (x["h"][-1] - 1) ** 2 + 0.01 * u["u"] ** 2,
        ),
        None,
        None,
    )


def integrators_at_rest():
    """In units of 1e-9, beside which doing nothing may look optimal."""
    return (
        effort(
            lambda t, x, u, p: {"x": jnp.append(x["x"][1:], u["u"])},
            initial={"x": np.zeros(12)},
            tf=10,
            running_cost=lambda t, x, u, p: jnp.sum(
                jnp.append(1e9 * x["x"] - np.eye(12)[0], 1e9 * u["u"]) ** 2
            ),
        ),
        None,
        None,
    )


def peak():
    """The least peak force that moves a cart by 1 km in 10 s is 4 * 1000 / 10**2."""
    return (
        effort(
            lambda t, x, u, p: {"x": x["v"], "v": u["u"] / 1e6},
            initial={"x": 0, "v": 0},
            final={"x": 1000, "v": 0},
            tf=10,
            params={"peak": oc.Free()},
            running_cost=None,
            terminal_cost=lambda t, x, p: p["peak"],
            constraints=[oc.Path(lambda t, x, u, p: p["peak"] + jnp.array([1, -1]) * u["u"], lo=0)],
        ),
        None,
        4e7,
    )


def boat():
    """Twice as fast past 1, so that the way is worth 2."""
    rates = lambda t, x, u, p: {"x": jnp.where(x["x"] > 1, 2.0, 1.0) * u["u"]}
    return effort(rates, final={"x": 3}), None, 4.0


def late_gust():
    """At full speed it needs 100 s, less the 1 that a gust gives it long after the guessed end."""
    gust = lambda t: jnp.exp(-(((t - 73) / 0.01) ** 2)) / (0.01 * np.pi**0.5)
    return (
        effort(
            lambda t, x, u, p: {"x": u["u"] + gust(t)},
            final={"x": 100},
            controls={"u": oc.Free(0.5, 0, 1)},
            tf=oc.Free(0.2),
            running_cost=lambda t, x, u, p: 1.0,
        ),
        None,
        99.0,
    )


def fuel():
    """It burns for 1, coasts for 4 and brakes for 1, over a distance of 5."""
    thrust = lambda t, x, u, p: jnp.linalg.norm(u["u"])
    return (
        effort(
            lambda t, x, u, p: {"x": x["v"], "v": u["u"]},
            initial={"x": np.zeros(2), "v": np.zeros(2)},
            final={"x": np.array([3, 4]), "v": np.zeros(2)},
            controls={"u": oc.Free(np.zeros(2))},
            tf=6,
            running_cost=thrust,
            constraints=[oc.Path(thrust, hi=1)],
        ),
        None,
        2.0,
    )


def battery():
    return breaks.battery(168), None, breaks.linear(168)


def slow(rule, case):
    return pytest.param(rule, case, marks=pytest.mark.slow)


RESCUES = [
    ("a nudged guess", round_a_post),
    ("a nudged guess", between_two_wells),
    ("probes that come nearer", diode),
    ("rows as bounds on a control", fading_engine),
    ("the best levels", gear_change),
    ("crossings", boat),
    ("constant controls round a jump", fuel),
    ("the mean costate on a bound", battery),
    ("pulses on the path", late_gust),
    ("sizes carried along a chain", tanks_at_rest),
    ("sizes that the cost affords", integrators_at_rest),
    ("sizes from the constraints", peak),
    ("unwinding an angle", lambda: known(NAMED["zermelo"])),
    slow("a finer mesh after a failure", swing),
    slow("sizes that the ends force", lambda: known(generated(208))),
    slow("setting aside a guess that is far off", lambda: known(generated(49))),
    slow(OTHER_STARTS, lambda: known(generated(49))),
    slow("a rollout of the guessed controls", lambda: known(hard_cases.CASES["hopper"])),
    slow("a cautious search", lambda: (satellite(), None, None)),
    slow("a higher price on ringing", lambda: known(NAMED["fed_batch"])),
    slow("sizes from pulses", lambda: restated(832)),
    slow("blurred breaks", lambda: restated(1306)),
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("rule", "case"), RESCUES)
def test_a_remedy_rescues_a_problem(rule, case):
    (problem, guess, cost), found = case(), []

    def solve():
        found.append(oc.solve(problem, guess=guess))
        return found[-1]

    reached, work = remedies.work_of(solve)
    assert found[0].success
    if cost is None:
        assert oc.verify(problem, found[0]).ok
    else:
        assert_allclose(reached, cost, rtol=1e-4)
    with remedies.without(rule.split("; ")):
        other, _ = remedies.work_of(solve, remedies.MORE_WORK * work)
    assert other != pytest.approx(reached, rel=1e-4)


@pytest.mark.slow
def test_a_solve_from_a_solution_keeps_the_price_that_calmed_its_controls():
    example = oc.examples.fed_batch
    first = oc.solve(example.problem, guess=example.guess, tol=1e-4)
    again = oc.solve(example.problem, guess=first, intervals=len(first.t) - 1)
    assert abs(again.cost / first.cost - 1) < 1e-4
