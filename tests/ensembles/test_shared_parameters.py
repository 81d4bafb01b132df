"""Several experiments in one fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import optctl as oc

TIMES = {"a": np.linspace(0.2, 3, 7), "b": np.array([0.1, 0.5, 4, 9]), "c": np.linspace(1, 2, 12)}


def curve(k, floor, start, t):
    return floor + (start - floor) * np.exp(-k * t)


def readings(seed):
    random = np.random.default_rng(seed)
    noise = lambda t: 0.02 * random.normal(size=len(t))
    truth = zip(TIMES.items(), (0.3, 0.1, 0.6), (2, 5, -1), strict=True)
    return {name: curve(0.7, floor, start, t) + noise(t) for (name, t), floor, start in truth}


def runs(data, **options):
    members = {
        name: oc.Problem(
            lambda t, x, u, p: {"c": p["k"] * (p["floor"] - x["c"])},
            initial={"c": oc.Free()},
            tf=t[-1],
            params={"k": oc.Free(0.2, lo=0), "floor": oc.Free(0.0)},
            samples=oc.Samples(t, {"c": data[name]}, std=0.02),
        )
        for name, t in TIMES.items()
    }
    return oc.Ensemble(members, share=["k"], **options)


def by_scipy(data, weights=(1, 1, 1)):
    def misfit(v):
        each = zip(TIMES.items(), v[1:4], v[4:], np.sqrt(weights), strict=True)
        return (
            np.concatenate([w * (curve(v[0], f, s, t) - data[n]) for (n, t), f, s, w in each])
            / 0.02
        )

    return scipy.optimize.least_squares(misfit, [0.7, 0, 0, 0, 2, 5, -1], xtol=1e-13, ftol=1e-13)


@pytest.mark.parametrize(("seed", "weights"), [(0, (1, 1, 1)), (1, (3, 0.2, 1))])
def test_three_runs_agree_with_scipy_in_their_values_and_their_covariance(seed, weights):
    data = readings(seed)
    ensemble, best = (
        runs(data, weights=dict(zip(TIMES, weights, strict=True))),
        by_scipy(data, weights),
    )
    fit = oc.solve(ensemble)
    assert_allclose(fit.cost, 2 * best.cost, rtol=1e-5)
    assert_allclose(
        [fit.params["k"], *(fit[n].params["floor"] for n in TIMES)], best.x[:4], rtol=1e-4
    )
    found = oc.covariance(ensemble, fit)
    assert found.names[:2] == ["k", "floor in member 'a'"]
    assert_allclose(found.matrix, np.linalg.inv(best.jac.T @ best.jac)[:4, :4], rtol=2e-3)
    assert_allclose(found.std["c"]["floor"], found.matrix[3, 3] ** 0.5)
    assert len(ensemble.members["b"].samples.times) == 4


def decay(feed, share=("k", "j")):
    """With one feed, the data show only k + j feed."""
    t = np.linspace(0.2, 2, 5)
    return oc.Problem(
        lambda t, x, u, p: {"c": -(p["k"] + p["j"] * p["feed"]) * x["c"]},
        initial={"c": 1},
        tf=2,
        params={"k": oc.Free(0.1), "j": oc.Free(0.1), "feed": feed},
        samples=oc.Samples(t, {"c": np.exp(-(0.5 + 0.2 * feed) * t)}, std=0.01),
    )


def test_what_no_run_tells_apart_alone_two_different_runs_do():
    fit = oc.solve(oc.Ensemble({"low": decay(1.0), "high": decay(3.0)}, share=["k", "j"]))
    assert_allclose([fit.params["k"], fit.params["j"]], [0.5, 0.2], rtol=1e-5)
    with pytest.warns(UserWarning, match="can't tell 'k', 'j' apart"):
        oc.solve(oc.Ensemble({"one": decay(1.0), "same": decay(1.0)}, share=["k", "j"]))


def test_members_with_a_free_end_or_a_period_share_a_design():
    """The first costs T + 1 / (k^2 T), at best 2 / k; the second k^2 / 8, at a constant state."""
    design = {"controls": {"u": oc.Free()}, "params": {"k": oc.Free(1.0, lo=0.1)}}
    dash = oc.Problem(
        lambda t, x, u, p: {"x": p["k"] * u["u"]},
        initial={"x": 0},
        final={"x": 1},
        tf=oc.Free(3.0),
        running_cost=lambda t, x, u, p: 1 + u["u"] ** 2,
        **design,
    )
    cycle = oc.Problem(
        lambda t, x, u, p: {"y": u["u"] - x["y"]},
        initial={"y": oc.Free(0.0)},
        periodic=["y"],
        tf=1,
        running_cost=lambda t, x, u, p: u["u"] ** 2 + (x["y"] - p["k"] / 2) ** 2,
        **design,
    )
    found = oc.solve(oc.Ensemble({"dash": dash, "cycle": cycle}, share=["k"]))
    assert_allclose([found.cost, found.params["k"], found["dash"].tf], [1.5, 2, 0.5], rtol=1e-4)


@pytest.mark.slow
def test_a_fit_is_compiled_once_for_runs_of_any_length():
    data = readings(0)
    ensemble = runs(data)
    assert len(jax.tree.leaves(ensemble)) < 1.5 * len(jax.tree.leaves(ensemble.members["a"]))
    fit = oc.solve(ensemble, compile=True)
    assert_allclose(fit["b"].x(0.0)["c"], by_scipy(data).x[5], rtol=1e-5)
    assert jnp.ndim(fit.params["k"]) == 0
