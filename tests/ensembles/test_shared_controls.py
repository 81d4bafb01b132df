"""One plan for many futures."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import optctl as oc

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group(__name__)]

GAINS, ODDS = {"weak": 0.5, "mid": 1.0, "strong": 2.0}, {"weak": 0.25, "mid": 0.5, "strong": 0.25}
G, W = (np.array(list(each.values())) for each in (GAINS, ODDS))
EFFORT = {"controls": {"u": oc.Free()}, "running_cost": lambda t, x, u, p: u["u"] ** 2}


def aim(**changes):
    parts = EFFORT | {"initial": {"x": 0}, "tf": 1, "params": {"gain": 1.0}}
    parts["terminal_cost"] = lambda t, x, p: 10 * (x["x"] - 1) ** 2
    return oc.Problem(lambda t, x, u, p: {"x": p["gain"] * u["u"]}, **parts | changes)


def futures(problem, gains=GAINS, **options):
    members = {name: problem.replace(params={"gain": gain}) for name, gain in gains.items()}
    return oc.Ensemble(members, **{"share": ["u"]} | options)


def least(fn):
    options = {"xatol": 1e-12}
    return scipy.optimize.minimize_scalar(fn, bounds=(0, 3), method="bounded", options=options).fun


def mean_cost(gains, weights):
    return weights.sum() * 10 - 100 * (weights @ gains) ** 2 / (weights @ (1 + 10 * gains**2))


def test_the_mean_is_least_verifies_simulates_and_is_saved(tmp_path):
    ensemble = futures(aim(), weights=ODDS)
    plan = oc.solve(ensemble)
    assert_allclose(plan.cost, mean_cost(G, W), rtol=1e-6)
    assert_allclose(W @ [plan[name].cost for name in GAINS], plan.cost)
    assert_allclose(plan["weak"].u(0.7)["u"], plan.u(0.7)["u"], rtol=1e-12)
    # A multiplier is the derivative of the whole cost.
    miss = plan["mid"].x(1.0)["x"] - 1
    assert_allclose(plan["mid"].multipliers["initial"]["x"], 0.5 * 20 * miss, rtol=1e-5)
    assert oc.verify(ensemble, plan).ok
    assert not oc.verify(ensemble.replace(weights={"mid": 2}), plan).ok
    apart = oc.solve(futures(aim(), share=[], weights=ODDS))
    assert oc.verify(ensemble, apart).violations["the sharing of u"] > 0.1
    assert_allclose(oc.simulate(ensemble, plan).cost, plan.cost, rtol=1e-6)
    assert_allclose(oc.simulate(ensemble, {"u": 1.0})["strong"].x(0.5)["x"], 1)
    plan.save(tmp_path / "plan.optctl")
    loaded = oc.load(tmp_path / "plan.optctl")
    assert loaded.u(0.2) == plan.u(0.2) and loaded["weak"].params["gain"] == 0.5
    assert oc.solve(ensemble, guess=loaded).iterations <= 2
    assert list(plan.to_pandas([0.0, 1.0])["member"][::2]) == list(GAINS)
    axes = plan.plot(costates=False)
    assert [len(panel.get_legend_handles_labels()[1]) for panel in axes] == [3, 3]


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e6])
@pytest.mark.parametrize("maximize", [False, True])
def test_the_worst_case_in_any_unit_of_cost(unit, maximize):
    sign = -unit if maximize else unit
    problem = aim(
        running_cost=lambda t, x, u, p: sign * u["u"] ** 2,
        terminal_cost=lambda t, x, p: sign * 10 * (x["x"] - 1) ** 2,
        maximize=maximize,
    )
    ensemble = futures(problem, worst=True)
    plan = oc.solve(ensemble)
    assert_allclose(plan.cost / sign, least(lambda u: u**2 + 10 * max((G * u - 1) ** 2)), rtol=1e-5)
    assert_allclose(plan["strong"].cost, plan.cost, rtol=1e-5)
    assert_allclose(plan["mid"].cost / sign, 1.04, rtol=1e-5)
    assert list(plan["mid"].params) == ["gain"] and not plan.params


def test_controls_part_at_a_time_that_is_no_mesh_point():
    """After it the gain is known, and a miss m costs 10 m^2 / (1 + 10 gain^2 (1 - until))."""
    until = 0.37
    plan = oc.solve(futures(aim(), weights=ODDS, until=until))
    later = lambda u: W @ (10 * (G * u * until - 1) ** 2 / (1 + 10 * G**2 * (1 - until)))
    assert_allclose(plan.cost, least(lambda u: until * u**2 + later(u)), rtol=1e-6)
    assert plan.u(until)["u"] == pytest.approx(plan["weak"].u(0.1)["u"])
    with pytest.raises(ValueError, match="pick one"):
        plan.u(0.5)


def test_a_member_of_no_weight_holds_its_limits():
    problem = aim(bounds={"x": (None, 1.2)})
    plan = oc.solve(futures(problem, weights={"weak": 0, "strong": 0}))
    assert_allclose(plan.cost, 0.6**2 + 10 * 0.4**2, rtol=1e-5)
    assert_allclose(plan["strong"].cost, 0.6**2 + 10 * 0.2**2, rtol=1e-5)


def stacked_by_hand(rates, pushes, limits):
    """The same problem with an array of states."""
    return oc.Problem(
        lambda t, x, u, p: {"x": x["v"], "v": u["u"] - rates * jnp.sin(x["x"]) + pushes(t)},
        initial={"x": np.ones(len(rates)), "v": np.zeros(len(rates))},
        controls={"u": limits},
        bounds={"v": (-0.9, None)},
        tf=3,
        running_cost=lambda t, x, u, p: jnp.sum(x["x"] ** 2 + 0.1 * u["u"] ** 2),
    )


@pytest.mark.parametrize(
    "control", [oc.Free(0.0, -1, 1), oc.Control(0.0, -1, 1, hold=0.4, move_cost=0.0, rate=2)]
)
def test_swings_with_their_own_breaks_agree_with_copies_stacked_by_hand(control):
    rates, times = np.array([0.7, 1.0, 1.6]), np.array([0.9, 1.3, 2.05])
    swing = oc.Problem(
        lambda t, x, u, p: {
            "x": x["v"],
            "v": u["u"] - p["rate"] * jnp.sin(x["x"]) + jnp.where(t > p["time"], 0.3, 0),
        },
        initial={"x": 1, "v": 0},
        controls={"u": control},
        bounds={"v": (-0.9, None)},
        params={"rate": 1.0, "time": 1.0},
        tf=3,
        running_cost=lambda t, x, u, p: x["x"] ** 2 + 0.1 * u["u"] ** 2,
    )
    members = {str(k): swing.replace(params={"rate": rates[k], "time": times[k]}) for k in range(3)}
    ensemble = oc.Ensemble(members, share=["u"])
    plan = oc.solve(ensemble)
    by_hand = oc.solve(stacked_by_hand(rates, lambda t: jnp.where(t > times, 0.3, 0), control))
    assert_allclose(plan.cost, by_hand.cost, rtol=3e-6)
    assert len(plan.t) < 3 * len(by_hand.t)


def test_members_may_differ_in_states_controls_units_and_soft_limits():
    """The second is in millimetres, has a helper of its own, and a state that does nothing."""
    other = oc.Problem(
        lambda t, x, u, p: {"age": 1.0, "mm": 1e3 * (u["u"] + u["help"])},
        initial={"age": 0, "mm": 0},
        controls={"help": oc.Free(), "u": oc.Free()},
        tf=1,
        running_cost=lambda t, x, u, p: u["help"] ** 2,
        constraints=[oc.Terminal(lambda t, x, p: x["mm"], lo=3e3, squared=1e-6)],
    )
    plan = oc.solve(oc.Ensemble({"one": aim(), "other": other}, share=["u"]))
    assert_allclose(
        plan.cost, least(lambda u: u**2 + 10 * (u - 1) ** 2 + (3 - u) ** 2 / 2), rtol=1e-6
    )


@pytest.mark.parametrize("seed", range(3))
def test_random_discrete_trees_agree_with_a_dense_solve(seed):
    random, steps, count = np.random.default_rng(seed), 6, 4
    a, b = random.normal(size=(count, 2, 2)) / 2, random.normal(size=(count, 2, 2))
    weights, shared = random.uniform(0.5, 2, count), int(random.integers(1, steps))
    one = oc.Problem(
        oc.Discrete(lambda t, x, u, p: p["a"] @ x + p["b"] @ jnp.stack([u["u"], u["own"]]), 1),
        initial=np.ones(2),
        controls={"u": oc.Free(), "own": oc.Free()},
        params={"a": a[0], "b": b[0]},
        tf=steps,
        running_cost=lambda t, x, u, p: x @ x + u["u"] ** 2 + 3 * u["own"] ** 2,
    )
    members = {str(k): one.replace(params={"a": a[k], "b": b[k]}) for k in range(count)}
    named = dict(zip(members, weights, strict=True))
    plan = oc.solve(oc.Ensemble(members, share=["u"], weights=named, until=shared))

    def residuals(flat):
        u, x, found = flat.reshape(steps, count, 2).copy(), np.ones((count, 2)), []
        u[:shared, :, 0] = u[:shared, :1, 0]
        for each in u:
            found += [x, each * [1, 3**0.5]]
            x = np.einsum("kij,kj->ki", a, x) + np.einsum("kij,kj->ki", b, each)
        return (np.stack(found) * weights[:, None] ** 0.5).ravel()

    still = residuals(np.zeros(steps * count * 2))
    matrix = np.stack([residuals(each) - still for each in np.eye(steps * count * 2)], axis=1)
    best = still - matrix @ np.linalg.lstsq(matrix, still)[0]
    assert_allclose(plan.cost, best @ best, rtol=1e-6)


def test_a_plan_that_no_member_lacks_alone_is_infeasible_for_all():
    with pytest.warns(oc.ConvergenceWarning, match="'x' in member"):
        plan = oc.solve(futures(aim(final={"x": 1})))
    assert plan.status == oc.Status.INFEASIBLE


def tank(**options):
    problem = oc.Problem(
        oc.Discrete(lambda t, x, u, p: {"x": x["x"] + p["gain"] * u["u"]}, 1),
        initial={"x": 0},
        controls={"u": oc.Free(lo=-1, hi=1)},
        params={"gain": 1.0},
        bounds={"x": (None, 1)},
        tf=4,
        running_cost=lambda t, x, u, p: (x["x"] - 2) ** 2,
    )
    return oc.RecedingHorizon(futures(problem, until=1), **options)


def test_multi_stage_control_leaves_room_for_the_strongest_plant():
    controller, x = tank(), 0.0
    plan = controller.start()
    for t in range(1, 4):
        x += float(plan.u(t - 1)["u"])
        assert plan.success and x == pytest.approx(1 - 0.5**t, abs=1e-5)
        plan = controller.step(plan, t, {"x": x})


@pytest.mark.exhaustive
def test_multi_stage_control_can_be_scanned():
    controller = tank()

    def tick(carry, t):
        x = carry[1] + carry[0].u(t - 1)["u"]
        return (controller.step(carry[0], t, {"x": x}), x), x

    levels = jax.lax.scan(tick, (controller.start(), 0.0), jnp.arange(1.0, 4))[1]
    assert_allclose(levels, [0.5, 0.75, 0.875], atol=1e-5)


def test_it_is_differentiated_by_a_member_and_by_a_weight():
    def cost(gain, weight):
        ensemble = futures(aim(), GAINS | {"weak": gain}, weights=ODDS | {"mid": weight})
        return oc.solve(ensemble, intervals=4).cost

    exact = lambda gain, weight: mean_cost(jnp.array([gain, 1, 2]), jnp.array([0.25, weight, 0.25]))
    found, right = (jax.jit(jax.grad(each, (0, 1)))(0.5, 0.5) for each in (cost, exact))
    assert_allclose(found, right, rtol=1e-5)


@pytest.mark.exhaustive
def test_the_worst_case_has_a_slope_outside_jit():
    cost = lambda gain: oc.solve(futures(aim(), GAINS | {"weak": gain}, worst=True)).cost
    assert_allclose(jax.grad(cost)(0.5), (cost(0.501) - cost(0.499)) / 2e-3, rtol=1e-3)


@pytest.mark.exhaustive
def test_the_members_are_sharded_over_devices():
    script = f"""
import sys; sys.path.insert(0, {os.path.dirname(__file__)!r})
from test_shared_controls import *
gains = np.linspace(0.5, 2, 8)
ensemble = futures(aim(), {{str(k): g for k, g in enumerate(gains)}}, devices=jax.devices())
solve = jax.jit(lambda each: oc.solve(each, intervals=4).cost).lower(ensemble).compile()
assert "all-reduce" in solve.as_text()
assert_allclose(solve(ensemble), mean_cost(gains, gains**0), rtol=1e-6)
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], env=os.environ | flags, check=True)


@pytest.mark.parametrize(
    ("other", "options", "text"),
    [
        (aim(), {"share": ["v"]}, "member 'a'.*'v'"),
        (aim(), {"share": ["gain"]}, "member 'a'.*oc.Free"),
        (aim(params={"gain": 1.0, "k": 2}, tf=2), {"share": ["u"]}, "member 'b'.*one horizon"),
        (aim(tf=oc.Free(1.0)), {"share": ["u"]}, "member 'b'.*fixed horizon"),
        (aim(maximize=True), {}, "member 'b'.*maximize"),
        (aim(), {"weights": {"c": 1}}, "'c', which is no member"),
        (aim(), {"weights": {"b": -1}}, r"weights\['b'\]"),
        (aim(), {"share": ["u"], "until": 2}, "until is 2"),
        (aim(), {"until": 0.5}, "name a control"),
        ("a problem", {}, r"members\['b'\]"),
    ],
)
def test_bad_input_names_the_member(other, options, text):
    with pytest.raises(oc.ProblemError, match=text):
        oc.Ensemble({"a": aim(), "b": other}, **options)


def test_another_shape_names_both_members():
    wide = oc.Problem(
        lambda t, x, u, p: u["u"], initial=np.zeros(2), controls={"u": oc.Free(np.zeros(2))}, tf=1
    )
    with pytest.raises(oc.ProblemError, match=r"member 'b'.*shape \(2,\), but in 'a'"):
        oc.Ensemble({"a": aim(), "b": wide}, share=["u"])
