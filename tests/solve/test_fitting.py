"""Fits, against SciPy's least squares on closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import optctl as oc


def decay(times, values, std=1, **changes):
    statement = {
        "initial": {"c": oc.Free(1.0)},
        "tf": 5,
        "params": {"k": oc.Free(1.0), "feed": oc.Free(0.0), "unused": 3.0},
        "samples": oc.Samples(times, {"c": values}, std=std),
    }
    return oc.Problem(lambda t, x, u, p: {"c": p["feed"] - p["k"] * x["c"]}, **statement | changes)


def exact(t, k, feed, start):
    return feed / k + (start - feed / k) * np.exp(-k * t)


def measured(count, seed, noise=0.05):
    """In no order, with gaps, a repeat and both ends, and each with its own deviation."""
    random = np.random.default_rng(seed)
    times = np.append([0, 5, 5], random.uniform(0, 5, count - 3))
    std = noise * random.uniform(0.5, 2, count)
    values = exact(times, 0.8, 0.4, 3) + std * random.normal(size=count)
    return times, np.where(np.arange(count) % 7 == 4, np.nan, values), std


def reference(times, values, std):
    known = ~np.isnan(values)
    residuals = lambda at: ((exact(times, *at) - values) / std)[known]
    return least_squares(residuals, [1, 0, 1], jac="3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)


@pytest.mark.parametrize(("count", "seed"), [(9, 0), (60, 1), (5000, 2)])
def test_a_fit_and_its_covariance(count, seed):
    data = measured(count, seed)
    problem, best = decay(*data), reference(*data)
    solution = oc.solve(problem)
    found = solution.params["k"], solution.params["feed"], solution.x(0)["c"]
    assert_allclose([*found, solution.cost], [*best.x, 2 * best.cost], rtol=1e-5)
    assert len(solution.t) < 200
    spread, matrix = oc.covariance(problem, solution), np.linalg.inv(best.jac.T @ best.jac)
    assert spread.names == ["feed", "k"]
    assert_allclose(spread.matrix, matrix[1::-1, 1::-1], rtol=1e-4)
    assert spread.std == pytest.approx(
        {"k": matrix[0, 0] ** 0.5, "feed": matrix[1, 1] ** 0.5}, 1e-4
    )


def test_exact_data_give_exact_parameters_and_pass_verify():
    times = np.linspace(0.01, 4.9, 300)
    problem = decay(times, exact(times, 0.8, 0.4, 3))
    solution = oc.solve(problem)
    assert_allclose([solution.params["k"], solution.params["feed"]], [0.8, 0.4], rtol=1e-6)
    assert oc.verify(problem, solution).ok
    assert not oc.verify(decay(times, exact(times, 0.9, 0.4, 3)), solution).ok


@pytest.mark.parametrize("unit", [1, 1e-5])
def test_a_function_of_the_states_with_a_gain_of_its_own(unit):
    times = np.linspace(0, 6, 400)
    seen = lambda t, x, p: {"volts": p["gain"] * x["q"], "both": jnp.array([x["q"], x["v"]]) ** 2}
    q, v = unit * np.cos(1.5 * times), -1.5 * unit * np.sin(1.5 * times)
    data = {"volts": 7 * q / unit, "both": np.column_stack([q, v]) ** 2}
    problem = oc.Problem(
        lambda t, x, u, p: {"q": x["v"], "v": -p["stiffness"] * x["q"]},
        initial={"q": unit, "v": 0},
        tf=6,
        params={"stiffness": oc.Free(2.0), "gain": oc.Free(1 / unit)},
        samples=oc.Samples(times, data, seen, std={"volts": 0.1, "both": 0.01 * unit**2}),
    )
    params = oc.solve(problem).params
    assert_allclose([params["stiffness"], params["gain"] * unit], [2.25, 7], rtol=1e-5)


def test_an_unknown_input_is_a_broken_line_through_the_samples():
    """The least of the integral of u**2 plus the misfit, by a dense solve over the sample times."""
    random = np.random.default_rng(0)
    times, values = np.sort(random.uniform(0, 1, 30)), random.normal(size=30)
    slopes = np.diff(np.eye(31), axis=0)[:, 1:] / np.sqrt(np.diff(times, prepend=0))[:, None]
    best = np.linalg.lstsq(np.vstack([slopes, 5 * np.eye(30)]), np.append(0 * values, 5 * values))
    problem = oc.Problem(
        lambda t, x, u, p: {"x": u["u"]},
        initial={"x": 0},
        controls={"u": oc.Free()},
        tf=1,
        running_cost=lambda t, x, u, p: u["u"] ** 2,
        samples=oc.Samples(times, {"x": values}, std=0.2),
    )
    solution, coarse = oc.solve(problem), oc.solve(problem, intervals=10)
    assert_allclose(solution.cost, best[1][0], rtol=1e-7)
    assert_allclose(solution.x(times)["x"], best[0], atol=1e-6)
    assert coarse.error > (coarse.cost / solution.cost - 1) / 3 > 1e-3


def test_a_dead_time_is_fitted_as_a_free_start():
    times = np.linspace(2, 5, 200)
    data = oc.Samples(times, {"c": exact(times - 1.3, 0.8, 0.4, 0)}, std=0.01)
    solution = oc.solve(decay(times, times, initial={"c": 0}, t0=oc.Free(0.5), samples=data))
    assert_allclose([solution.t0, solution.params["k"]], [1.3, 0.8], rtol=1e-5)


def test_parameters_that_the_data_cannot_tell_apart_are_named():
    times, values, std = measured(40, 3)
    problem = oc.Problem(
        lambda t, x, u, p: {"c": p["feed"] - p["area"] * p["flux"] * x["c"]},
        initial={"c": 3},
        tf=5,
        params={name: oc.Free(0.5) for name in ("area", "flux", "feed")},
        samples=oc.Samples(times, {"c": values}, std=std),
    )
    with pytest.warns(UserWarning, match="can't tell 'area', 'flux' apart"):
        solution = oc.solve(problem)
    with pytest.warns(UserWarning, match="can't tell 'area', 'flux' apart"):
        spread = oc.covariance(problem, solution)
    lumped = decay(times, values, std, initial={"c": 3})
    assert spread.std["area"] == spread.std["flux"] == np.inf
    assert_allclose(spread.std["feed"], oc.covariance(lumped, oc.solve(lumped)).std["feed"], 1e-3)


def test_a_parameter_that_a_free_start_explains_away_is_named():
    times, values, std = measured(40, 4)
    data = oc.Samples(times, {"y": values}, lambda t, x, p: {"y": p["gain"] * x["c"]}, std)
    params = {"k": oc.Free(1.0), "gain": oc.Free(1.0), "feed": 0}
    with pytest.warns(UserWarning, match="can't determine 'gain'"):
        oc.solve(decay(times, values, params=params, samples=data))


@pytest.mark.slow
def test_the_fit_is_differentiated_by_its_data():
    times, values, std = measured(50, 5)
    fitted = lambda values: oc.solve(decay(times, values, std), intervals=20).params["k"]
    step = 1e-4 * np.eye(50)[10]
    ends = [reference(times, values + sign * step, std).x[0] for sign in (1, -1)]
    slopes = jax.grad(fitted)(values)
    assert_allclose(slopes[10], (ends[0] - ends[1]) / 2e-4, rtol=1e-3)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (oc.Samples([1, 6], {"c": [1, 2]}), "time of samples is 6.0, which is not between"),
        (oc.Samples([1, 2], {"cc": [1, 2]}), "Did you mean 'c'"),
        (oc.Samples([1, 2], {"c": [1, 2, 3]}), r"shape \(3,\)"),
        (oc.Samples([1, np.nan], {"c": [1, 2]}), "times of samples must be finite"),
        (oc.Samples([1, 2], {"c": [1, np.inf]}), "infinite"),
        (oc.Samples([1, 2], {"c": [np.nan, np.nan]}), "all of them are missing"),
        (oc.Samples([1, 2], {"c": ["a", "b"]}), "must be numbers"),
        (oc.Samples([1, 2], {"c": [1, 2]}, std=0), "must be positive"),
        (oc.Samples([1, 2], {"c": [1, 2]}, std={"d": 1}), "'d', which is no measured name"),
    ],
)
def test_bad_samples(samples, message):
    with pytest.raises(oc.ProblemError, match=message):
        decay([], [], samples=samples)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_a_robust_loss_is_scipys(loss):
    times = np.linspace(0.5, 8, 16)
    read = 5 * np.exp(-0.3 * times) + 0.05 * np.sin(7 * times) + 3 * (np.arange(16) % 7 == 4)
    misfit = lambda k: (5 * np.exp(-k * times) - read) / 0.05
    best = scipy.optimize.least_squares(misfit, 0.3, loss=loss, ftol=1e-14)
    problem = oc.Problem(
        lambda t, x, u, p: {"c": -p["k"] * x["c"]},
        initial={"c": 5},
        tf=8,
        params={"k": oc.Free(1.0, 0)},
        samples=oc.Samples(times, {"c": read}, std=0.05, loss=loss),
    )
    fit = oc.solve(problem)
    assert_allclose([fit.cost, fit.params["k"]], [2 * best.cost, best.x[0]], rtol=1e-5)
    clean = np.linalg.norm(
        (100 * times * np.exp(-0.3 * times))[read - 5 * np.exp(-0.3 * times) < 1]
    )
    assert 0.95 < oc.covariance(problem, fit).std["k"] * clean < 1.3
