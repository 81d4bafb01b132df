import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import exhaustive
from scipy.stats import norm

import optctl as oc

slow, optimised = pytest.mark.slow, pytest.mark.optimised


def valley(y, p):
    return 20 * (p["b"] + (1 - p["b"]) * (y / p["W"] - 1) ** 2)


def crossing(noise, b, width=500):
    """Fitzgerald's chapter 6, by the distance across as its time."""
    pace = lambda u: jnp.sqrt(1 + u["slope"] ** 2) / 200
    noises = {
        # White in clock time, so by distance its density is divided by the pace.
        "white": oc.WhiteNoise(lambda t, x, u, p: valley(x["y"], p) / pace(u)),
        "correlated": oc.CorrelatedNoise(
            lambda a, b, p: (
                valley((a[1]["y"] + b[1]["y"]) / 2, p)
                * jnp.exp(-0.01 * jnp.abs(a[1]["y"] - b[1]["y"]))
            )
        ),
    }
    return oc.Problem(
        lambda t, x, u, p: {"y": u["slope"] + p["wind"] * pace(u)},
        initial={"y": 0},
        final={"y": 0},
        controls={"slope": oc.Free(0.0)},
        tf=1000,
        params={"wind": noises[noise], "b": b, "W": width},
        random_cost=oc.MeanSquare(lambda t, x, p: x["y"]),
    )


@pytest.mark.parametrize(
    ("b", "width", "cost"), [(0.5, 500, 85.40752), (0.05, 500, 40.71452), (0, 1500, 91.93566)]
)
@pytest.mark.slow
def test_fitzgeralds_white_noise(b, width, cost):
    solution = oc.solve(crossing("white", b, width))
    assert_allclose([solution.cost, solution.std(1000)["y"] ** 2], cost, rtol=1e-5)


@slow
@pytest.mark.parametrize(
    ("b", "width"),
    [(0.1, 400), (0.07, 400), (0.09, 350), pytest.param(0.02, 600, marks=pytest.mark.exhaustive)],
)
def test_spikes_that_cheat_a_coarse_mesh_are_not_followed(b, width):
    """The path is a ray of light, so Snell's law holds along it."""
    solution, t = oc.solve(crossing("white", b, width)), np.linspace(10, 990, 50)
    index = valley(solution.x(t)["y"], {"b": b, "W": width})
    invariant = index / np.hypot(1, solution.u(t)["slope"])
    assert_allclose(invariant, invariant.mean(), rtol=1e-2)


@slow
@optimised
@pytest.mark.xdist_group("correlated")
@pytest.mark.parametrize(("b", "cost"), [(0.5, 202.175), (0.05, 74.665), (1, 296.615)])
def test_fitzgeralds_correlated_noise(b, cost):
    solution = oc.solve(
        crossing("correlated", b), guess={"slope": (1, -1), "y": lambda t: t * (1 - t / 1000)}
    )
    assert_allclose(solution.cost, cost, rtol=1e-3)


@slow
def test_the_optimal_gains_are_the_regulators_and_the_filter_is_kalmans():
    """For x' = u + w and y = x + v, the gain is tanh(T - t) and the filter's tanh(t + c)."""

    def dynamics(t, x, u, p):
        push = -u["gain"] * p["d"]["estimate"]
        return {
            "x": push + p["w"],
            "estimate": push + u["filter"] * (x["x"] + p["v"] - x["estimate"]),
        }

    problem = oc.Problem(
        dynamics,
        initial={"x": oc.Random(0, 0.5**0.5), "estimate": 0},
        controls={"gain": oc.Free(0.5), "filter": oc.Free(0.5)},
        tf=2,
        params={"w": oc.WhiteNoise(1), "v": oc.WhiteNoise(1), "d": oc.Deviation()},
        random_cost=oc.RunningMeanSquare(
            lambda t, x, u, p: jnp.array(
                [x["x"], u["gain"] * p["d"]["estimate"], x["x"] - x["estimate"]]
            )
        ),
    )
    solution, times = oc.solve(problem, intervals=24, tol=1e-9), np.linspace(0.3, 1.5, 7)
    assert_allclose(solution.u(times)["gain"], np.tanh(2 - times), atol=1e-3)
    assert_allclose(solution.u(times)["filter"], np.tanh(times + np.arctanh(0.5)), atol=1e-3)
    assert oc.monte_carlo(problem, solution, 4000, 0).agrees


def drift(**changes):
    statement = {
        "initial": {"x": oc.Random(0, 0.03)},
        "controls": {"u": oc.Free(0.0)},
        "tf": 1,
        "params": {"w": oc.WhiteNoise(0.01), "bias": oc.Random(0, 0.04)},
        "running_cost": lambda t, x, u, p: u["u"] ** 2,
    }
    return oc.Problem(lambda t, x, u, p: {"x": u["u"] + p["w"] + p["bias"]}, **statement | changes)


end = lambda t, x, p: x["x"]
STD = (0.03**2 + 0.01 + 0.04**2) ** 0.5


@pytest.mark.slow
def test_a_chance_constraint_and_its_monte_carlo():
    problem = drift(constraints=[oc.Chance(end, lo=1, probability=0.9)])
    solution = oc.solve(problem, intervals=4)
    assert_allclose(solution.x(1)["x"], 1 + norm.ppf(0.9) * STD, rtol=1e-6)
    assert oc.verify(problem, solution).ok
    assert oc.monte_carlo(problem, solution, 8000, 1, steps=50).agrees
    louder = problem.replace(params={"w": oc.WhiteNoise(0.02)})
    assert "disagree" in repr(oc.monte_carlo(louder, solution, 8000, 1, steps=50))
    assert len(solution.plot()[0].collections) == 1


@slow
def test_quantiles_probabilities_and_limits_in_flight():
    problem = drift(
        random_cost=[oc.Quantile(end, 0.1, weight=-2)],
        constraints=[
            oc.Limit(oc.Probability(end, lo=0), hi=0.4),
            oc.PathChance(lambda t, x, u, p: x["x"], hi=0.8, probability=0.9),
        ],
    )
    solution = oc.solve(problem, intervals=8)
    assert_allclose(solution.x(1)["x"], 0.8 - norm.ppf(0.9) * STD, rtol=1e-5)
    assert oc.monte_carlo(problem, solution, 8000, 2, steps=200).agrees


@slow
@pytest.mark.parametrize(
    ("stop", "variance"), [exhaustive("time", 1e-3), ("event", 1e-3 + 2**2 * 4e-3)]
)
def test_both_cases_of_a_variable_terminal_time(stop, variance):
    problem = oc.Problem(
        lambda t, x, u, p: {"h": -1 + p["gust"][0], "range": x["v"] + p["gust"][1], "v": u["a"]},
        initial={"h": 1, "range": 0, "v": 2},
        final={"v": 2},
        controls={"a": oc.Free(0.0)},
        tf=oc.Until(lambda t, x, p: x["h"], 1.2),
        params={"gust": oc.WhiteNoise([4e-3, 1e-3])},
        running_cost=lambda t, x, u, p: u["a"] ** 2,
        random_cost=oc.MeanSquare(lambda t, x, p: x["range"], stop=stop),
    )
    solution = oc.solve(problem, intervals=4)
    assert_allclose(solution.cost, variance, rtol=1e-4)
    assert oc.monte_carlo(problem, solution, 4000, 3).agrees


@slow
def test_correlated_noise_as_a_constraint_with_its_closed_form():
    """The integral of noise with correlation c exp(-|t - s|) has variance 2 c (T - 1 + exp(-T))."""
    noise = oc.CorrelatedNoise(
        lambda a, b, p: p["size"] * jnp.exp(-p["rate"] * jnp.abs(a[0] - b[0]))
    )
    problem = drift(
        initial={"x": 0},
        params={"w": noise, "bias": 0, "size": 0.01, "rate": 1},
        constraints=[oc.Chance(end, lo=1, probability=0.9)],
    )
    solution, std = oc.solve(problem, intervals=16), (0.02 / np.e) ** 0.5
    assert_allclose(
        [solution.x(1)["x"], solution.std(1)["x"]], [1 + norm.ppf(0.9) * std, std], rtol=1e-3
    )
    assert oc.monte_carlo(problem, solution, 8000, 4, steps=100).agrees
    impossible = problem.replace(params={"rate": -1})
    solution = oc.solve(impossible, intervals=16)
    assert "not positive semidefinite" in solution.message
    with pytest.raises(oc.ProblemError, match="not positive semidefinite"):
        oc.monte_carlo(impossible, solution, 10, 0)
    with pytest.raises(oc.ProblemError, match="SteepestDescent"):
        oc.solve(problem, oc.InteriorPoint())


def test_what_has_no_meaning_is_refused():
    with pytest.raises(oc.ProblemError, match="positive semidefinite"):
        drift(params={"w": oc.WhiteNoise(-1), "bias": 0})
    with pytest.raises(oc.ProblemError, match="reads it directly"):
        oc.solve(drift(random_cost=oc.RunningMeanSquare(lambda t, x, u, p: p["w"])))
    with pytest.raises(oc.ProblemError, match="last value of a control"):
        oc.solve(
            drift(
                tf=oc.Until(lambda t, x, p: x["x"] - 1, 1.0),
                random_cost=oc.MeanSquare(lambda t, x, p: t),
            )
        )
