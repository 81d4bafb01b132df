"""The estimator, against a Kalman filter and a dense fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

import optctl as oc

LINEAR = lambda t, x, u, p: p["a"] @ x + p["b"] * u + p["load"]
READ = lambda t, x, p: {"y": p["c"] @ x}
STD, DRIFT, PRIOR = np.array([0.1, 0.3]), np.array([0, 0.3, 0.2, 0.05]), np.array([1, 2, 0.5, 1])


def linear_plant(seed, discrete, **options):
    """With three states and an unknown load; and its matrices with the load as a fourth state."""
    random = np.random.default_rng(seed)
    params = {
        k: random.normal(size=shape) / 2 for k, shape in {"a": (3, 3), "b": 3, "c": (2, 3)}.items()
    }
    problem = oc.Problem(
        oc.Discrete(LINEAR, 0.5) if discrete else LINEAR,
        initial=np.array([1.0, 0, -1]),
        controls=oc.Free(),
        tf=1,
        params=params | {"load": 0.0},
    )
    named = lambda each: {"x": each[:3], "load": each[3]}
    given = {"std": {"y": STD}, "drift": named(DRIFT), "prior": named(PRIOR)} | options
    a = np.block([[params["a"], np.ones((3, 1))], [np.zeros((1, 3)), discrete]])
    matrices = a, np.append(params["b"], 0), np.pad(params["c"], ((0, 0), (0, 1)))
    return oc.Estimator(problem, fn=READ, window=3, **given), matrices


def across(a, b, span, discrete):
    """The transition, the effect of the control, and the added covariance."""
    if discrete:
        powers = [np.linalg.matrix_power(a, k) for k in range(round(span / 0.5) + 1)]
        total = lambda term: sum((term(each) for each in powers[:-1]), 0 * term(a))
        return powers[-1], total(lambda m: m @ b), total(lambda m: m * DRIFT**2 @ m.T)
    flow = scipy.linalg.expm(span * np.block([[-a, np.diag(DRIFT**2)], [0 * a, a.T]]))
    forced = scipy.linalg.expm(span * np.block([[a, b[:, None]], [np.zeros((1, 5))]]))
    return forced[:4, :4], forced[:4, 4], forced[:4, :4] @ flow[:4, 4:]


def history(seed, discrete):
    """Uneven times, some of them the same and one far on; and readings with gaps."""
    random = np.random.default_rng(seed)
    spans = (
        0.5
        * np.array([0, 1, 2, 1, 0, 1, 3, 1, 5, 1])
        * (1 if discrete else random.uniform(0.2, 0.5, 10))
    )
    readings = np.where(random.uniform(size=(10, 2)) < 0.25, np.nan, random.normal(size=(10, 2)))
    return 7 + np.cumsum(spans), readings, random.normal(size=10)


def kalman(matrices, discrete, times, readings, pushes):
    (a, b, c), mean, covariance = matrices, np.array([1.0, 0, -1, 0]), np.diag(PRIOR**2)
    for span, y, u in zip(np.diff(times, prepend=times[0]), readings, pushes, strict=True):
        move, effect, added = across(a, b, span, discrete)
        mean, covariance = move @ mean + effect * u, move @ covariance @ move.T + added
        for row, value, std in zip(c, y, STD, strict=True):
            if np.isfinite(value):
                gain = covariance @ row / (row @ covariance @ row + std**2)
                mean = mean + gain * (value - row @ mean)
                covariance = covariance - np.outer(gain, row @ covariance)
        yield mean, covariance


@pytest.mark.parametrize("discrete", [True, False])
def test_random_linear_plants_give_the_kalman_filter(discrete):
    for seed in range(3):
        (estimator, matrices), data = linear_plant(seed, discrete), history(seed, discrete)
        belief = estimator.start()
        for t, y, u, (mean, covariance) in zip(
            *data, kalman(matrices, discrete, *data), strict=True
        ):
            belief = estimator.step(belief, t, {"y": y}, u)
            assert belief.success, belief.message
            assert_allclose([*belief.x, belief.params["load"]], mean, atol=2e-4)
            assert_allclose(belief.covariance, covariance, rtol=1e-5, atol=1e-8)
        assert_allclose(belief.std["x"], np.sqrt(np.diag(covariance))[:3], rtol=1e-5)


def tank(**parts):
    step = oc.Discrete(lambda t, x, u, p: {"level": 0.9 * x["level"] + u["flow"]}, 1)
    return oc.Problem(step, initial={"level": 1}, controls={"flow": oc.Free()}, tf=5, **parts)


def test_an_active_bound_gives_the_dense_fit():
    readings = np.array([0.3, -0.4, -0.2, 0.5, -0.1, -0.3])
    estimator = oc.Estimator(
        tank(bounds={"level": (0, None)}),
        std={"level": 0.2},
        drift={"level": 0.3},
        prior={"level": 1},
    )
    belief = estimator.start()
    for count, y in enumerate(readings, 1):
        belief = estimator.step(belief, count, {"level": y}, {"flow": 0.1})
        eye = np.eye(count)
        rows = np.vstack([eye[:1], (eye[1:] - 0.9 * eye[:-1]) / 0.3, eye / 0.2])
        right = np.r_[1, np.full(count - 1, 0.1 / 0.3), readings[:count] / 0.2]
        best = scipy.optimize.lsq_linear(rows, right, (0, np.inf), method="bvls").x
        assert belief.success
        assert_allclose(belief.x["level"], best[-1], atol=1e-4)


def test_a_stiff_reactor_gives_up_its_rate_constant_with_no_prior():
    def rates(t, x, u, p):
        reaction = p["k"] * x["c"] ** 2
        return {"c": u["feed"] - x["c"] - reaction, "sensor": 1e3 * (x["c"] - x["sensor"])}

    problem = oc.Problem(
        rates,
        initial={"c": 0.5, "sensor": 0.5},
        controls={"feed": oc.Free(1.0)},
        params={"k": oc.Free(1.0, 0, 10)},
        tf=1,
    )
    t = np.arange(12) * 0.2
    truth = scipy.integrate.solve_ivp(
        lambda t, y: list(rates(t, {"c": y[0], "sensor": y[1]}, {"feed": 2}, {"k": 3}).values()),
        *([0, t[-1]], [0.1, 0.1], "Radau", t),
        rtol=1e-9,
    ).y
    estimator = oc.Estimator(problem, std={"sensor": 1e-3}, drift={"k": 1e-3}, prior={"sensor": 1})
    belief = estimator.start()
    for time, y in zip(t, truth[1], strict=True):
        belief = estimator.step(belief, time, {"sensor": y}, {"feed": 2})
    assert belief.success, belief.message
    assert_allclose([belief.params["k"], belief.x["c"]], [3, truth[0, -1]], rtol=2e-3)


@pytest.mark.parametrize(("origin", "outlier"), [(5e6, 0), (0, 1e4)])
def test_a_far_origin_and_a_wild_reading_change_nothing(origin, outlier):
    """The filter is linear in its readings."""

    def estimate(origin, outlier):
        given = {"std": {"level": 0.01}, "drift": {"level": 0.003}, "prior": {"level": 1}}
        step = oc.Discrete(lambda t, x, u, p: {"level": x["level"] + u["flow"]}, 1)
        estimator = oc.Estimator(
            tank().replace(dynamics=step, initial={"level": origin}), **given, window=3
        )
        belief = estimator.start()
        for t in range(10):
            belief = estimator.step(belief, t, origin + 0.1 * t + outlier * (t == 3), 0.1)
            assert belief.success, belief.message
        return belief.x["level"] - origin

    plain = estimate(0, 0)
    assert_allclose(
        estimate(origin, outlier), plain + outlier * (estimate(0, 1) - plain), rtol=1e-4
    )


def test_bad_input_is_named():
    cart = oc.Problem(
        lambda t, x, u, p: {"x": x["v"], "v": u["u"] * p["gain"]},
        initial={"x": 0, "v": 0},
        controls={"u": oc.Free()},
        params={"gain": 1.0, "idle": 1.0},
        tf=1,
    )
    for given, message in [
        ({"std": {"speed": 1}}, "std names 'speed'"),
        ({"std": {"x": 0}}, "must be positive"),
        ({"std": {"x": 1}, "drift": {"v": -1}}, r"drift\['v'\] must not be negative"),
        ({"std": {"x": 1}, "prior": {"gian": 1}}, "Did you mean 'gain'"),
        ({"std": {"v": 1}, "prior": {"x": 1}}, "cannot show 'x'"),
        ({"std": {"x": 1}, "prior": {"idle": 1, "gain": 1}}, "cannot show 'idle'."),
        ({"std": {"y": 1}, "fn": lambda t, x, p: {"y": x["x"], "z": x["v"]}}, "fn names 'z'"),
    ]:
        with pytest.raises(oc.ProblemError, match=message):
            oc.Estimator(cart, **given)
    rod = oc.Problem(lambda t, x, u, p: jnp.diff(jnp.pad(x, 1), 2), initial=np.ones(40), tf=9)
    assert oc.Estimator(rod, std={"end": 1}, fn=lambda t, x, p: x[0]).window == 10
    assert oc.Estimator(cart, std={"v": 1}, prior={"x": 0}).start().std["x"] == 0

    estimator = oc.Estimator(
        tank(bounds={"level": (0, None)}),
        std={"level": 0.2},
        drift={"level": 0.3},
        prior={"level": 1},
    )
    belief = estimator.step(estimator.start(), 3, {"level": 1})
    for given, message in [
        ((2, {"level": 1}, {"flow": 0}), "backward"),
        ((4.5, {"level": 1}, {"flow": 0}), "whole number of steps"),
        ((4, {"levle": 1}, {"flow": 0}), "readings names 'levle'"),
        ((4, {"level": np.inf}, {"flow": 0}), "'level' is infinite"),
        ((4, {"level": [1, 2]}, {"flow": 0}), "shape"),
        ((4, {"level": 1}), r"u\['flow'\]"),
    ]:
        with pytest.raises(oc.ProblemError, match=message):
            estimator.step(belief, *given)


@pytest.mark.slow
def test_a_scanned_estimator_has_the_derivative_of_the_filter_and_refuses_backward_time():
    times, readings = np.array([0.0, 1, 3, 2, 4]), np.array([1.2, np.nan, 0.4, 5.0, 0.9])

    def estimate(drift):
        given = {"std": {"level": 0.2}, "drift": {"level": drift}, "prior": {"level": 1}}
        estimator = oc.Estimator(tank(), **given, window=2)

        def tick(belief, now):
            belief = estimator.step(belief, now[0], {"level": now[1]}, {"flow": 0.1})
            return belief, belief.status

        belief, statuses = jax.lax.scan(tick, estimator.start(), (times, readings))
        return belief.x["level"] + belief.std["level"], statuses

    def by_hand(drift):
        mean, variance = 1.0, 1.0
        for k, y in enumerate([1.2, None, None, 0.4, 0.9]):
            if k:
                mean, variance = 0.9 * mean + 0.1, 0.81 * variance + drift**2
            gain = 0 if y is None else variance / (variance + 0.04)
            mean, variance = mean + gain * ((y or 0) - mean), (1 - gain) * variance
        return mean + jnp.sqrt(variance)

    (value, statuses), slope = jax.value_and_grad(estimate, has_aux=True)(0.3)
    assert statuses.tolist() == [oc.Status.INVALID if t == 2 else oc.Status.SUCCESS for t in times]
    assert_allclose([value, slope], jax.value_and_grad(by_hand)(0.3), rtol=1e-5)


@pytest.mark.parametrize("kept", [(1.0, 1.0, 1.0), (0.9, 0.7, 0.5)], ids=["integrators", "lags"])
def test_exact_readings_of_a_start_at_rest_are_followed(kept):
    """The start of the window is then estimated as zero but for round-off."""
    matrix, feed = np.diag(kept) + np.eye(3, k=1), np.eye(3)[2]
    step = lambda t, x, u, p: matrix @ x + feed * u
    chain = oc.Problem(oc.Discrete(step, 1), initial=np.zeros(3), controls=oc.Free(), tf=4)
    estimator = oc.Estimator(chain, std={"y": 1e-3}, fn=lambda t, x, p: {"y": x[0]})
    belief, x, u = estimator.start(), np.zeros(3), None
    for t, push in enumerate(np.random.default_rng(0).normal(size=9)):
        belief = estimator.step(belief, t, {"y": x[0]}, u)
        assert belief.success
        assert_allclose(belief.x, x, atol=1e-6)
        x = step(t, x, u := push, {})
