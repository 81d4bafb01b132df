"""Smooth pulses that are far narrower than an interval, and what a trace may hide."""

import jax
import jax.extend.core.primitives
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import in_ci, move

import optctl as oc
from optctl._model.translate import translate
from optctl._nonsmooth import primitives, rules


def pushed(push, **changes):
    """From 0 to 2 in unit time. A push of area 1 leaves a cost of 1, and no push leaves 4."""
    statement = {"initial": {"x": 0}, "final": {"x": 2}, "controls": {"u": oc.Free()}, "tf": 1}
    statement["running_cost"] = lambda t, x, u, p: u["u"] ** 2
    return oc.Problem(lambda t, x, u, p: {"x": u["u"] + push(t, p)}, **statement | changes)


def gaussian(t, centre=0.6137, width=1e-5):
    return jnp.exp(-(((t - centre) / width) ** 2)) / width / np.sqrt(np.pi)


def spike(kind):
    return oc.Table(np.linspace(0, 1, 1001), 1000.0 * (np.arange(1001) == 611), kind)


def box(t):
    return jnp.where((t > 0.6) & (t < 0.601), 1000.0, 0.0)


@jax.jit
def solve(t):
    """It shares its name with a smooth function of JAX's."""
    return box(t)


@jax.custom_jvp
def with_a_rule(t):
    return box(t)


with_a_rule.defjvp(lambda primals, tangents: (with_a_rule(*primals), 0 * tangents[0]))

PUSHES = {
    "Gaussian": lambda t, p: gaussian(t),
    "under jit, on a wave": lambda t, p: jax.jit(gaussian)(t) + jnp.sin(4 * np.pi * t),
    "heavy tails": lambda t, p: 2e6 / np.pi / (1 + ((t - 0.3) * 1e6) ** 2) ** 2,
    "two steps": lambda t, p: 5e3 * (jnp.tanh((t - 0.2) * 1e5) - jnp.tanh((t - 0.2001) * 1e5)),
    "at the start": lambda t, p: 1e6 * jnp.exp(-1e6 * t),
    "a train": lambda t, p: gaussian(t % 0.1, 0.0371) / 10,
    "a monotone table": lambda t, p: spike("monotone")(t),
    "a spline": lambda t, p: spike("spline")(t),
    "a name of JAX's": lambda t, p: solve(t),
    "copysign": lambda t, p: 500 * (jnp.copysign(1, t - 0.6) - jnp.copysign(1, t - 0.601)),
    "a rule of its own": lambda t, p: with_a_rule(t),
    "argsort": lambda t, p: 1e3 * jnp.argsort(jnp.stack([5e-4, jnp.abs(t - 0.6)]))[0],
}


@pytest.mark.parametrize("name", PUSHES)
def test_a_pulse_counts_in_full(name):
    assert_allclose(oc.solve(pushed(PUSHES[name]), throw=True).cost, 1, rtol=1e-5)


@pytest.mark.parametrize("name", in_ci(["Gaussian", "a monotone table"], "Gaussian"))
def test_simulate_and_verify_see_it_too(name):
    problem = pushed(PUSHES[name])
    assert_allclose(oc.simulate(problem, {"u": 0.0}).x(1.0)["x"], 1, rtol=1e-6)
    assert not oc.verify(problem, oc.solve(pushed(lambda t, p: 0.0))).ok


def test_a_pulse_that_only_a_free_end_reaches():
    """It brings 1 of the 11 that are wanted, and the rest costs T + 100 / T."""
    problem = pushed(
        lambda t, p: gaussian(t, 7.3, 1e-4),
        final={"x": 11},
        tf=oc.Free(1.0),
        running_cost=lambda t, x, u, p: 1 + u["u"] ** 2,
    )
    assert_allclose(oc.solve(problem, throw=True).cost, 20, rtol=1e-5)


def test_a_narrow_dip_in_a_path_limit():
    ceiling = lambda t, x, u, p: x["x"] + 1.75 * jnp.exp(-(((t - 0.5) / 1e-7) ** 2))
    solution = oc.solve(move(constraints=[oc.Path(ceiling, hi=2)]), throw=True)
    assert_allclose(solution.cost, 2 * (0.25**2 + 0.75**2), rtol=1e-3)


@pytest.mark.slow
def test_a_batch_counts_a_pulse_that_its_members_share():
    batch = oc.solve_batch(pushed(PUSHES["Gaussian"]), final={"x": [2.0, 3.0]}, intervals=32)
    # Without the pulse they would be 4 and 9. The fixed mesh has only a few intervals within it.
    assert_allclose(batch.cost, [1, 4], rtol=0.1)


def test_a_mesh_with_no_room_for_a_pulse_is_no_success():
    with pytest.warns(oc.ConvergenceWarning):
        solution = oc.solve(pushed(PUSHES["Gaussian"]), intervals=3)
    assert solution.status == oc.Status.UNPLANNED_BREAKS


def test_a_gentle_function_of_time_gets_no_knots():
    gentle = pushed(lambda t, p: jnp.exp(-3 * t) * jnp.sin(40 * t) + jnp.tanh(9 * t - 4))
    assert not translate(gentle).roughness.breaks


def test_a_billion_breaks_end_in_a_failure():
    with pytest.warns(oc.ConvergenceWarning):
        solution = oc.solve(pushed(lambda t, p: jnp.floor(t * 1e9) % 2))
    assert solution.status == oc.Status.UNPLANNED_BREAKS


def test_a_mutable_array_keeps_its_writes_beside_a_kink():
    def rate(x, u, p):
        first, second = jax.new_ref(u), jax.new_ref(u)
        first[...] += u
        first[...] += second[...]
        return first[...] + jnp.maximum(x - 5, 0)

    assert_allclose(oc.solve(move(rate), throw=True).cost, 1 / 9, rtol=1e-6)


# Each of these has been looked at. It takes no real number, or is rightly treated with suspicion.
SUSPECTS = set(
    """after_all all_gather all_to_all and approx_top_k axis_index bitcast_convert_type call clz
    create_token cummax cummin custom_lin dce_sink empty2 eq_to eval_jaxpr le_to lt_to mulhi
    nextafter not or pmax pmin population_count ppermute psum ragged_all_to_all random_bits
    random_fold_in random_gamma random_seed random_split reduce reduce_and reduce_or
    reduce_precision reduce_window reduce_window_max reduce_window_min reduce_xor rng_bit_generator
    rng_uniform scatter-max scatter-min select_and_gather_add select_and_scatter
    select_and_scatter_add shift_left shift_right_arithmetic shift_right_logical sort threefry2x32
    top_k xor""".split()
)


def test_every_primitive_of_jax_has_been_looked_at():
    modules = jax.extend.core.primitives, jax.lax, jax.lax.linalg
    found = (value for module in modules for value in vars(module).values())
    names = {value.name for value in found if isinstance(value, jax.extend.core.Primitive)}
    known = primitives.SMOOTH | primitives.HOLDERS | rules.NAMES
    assert len(names) > 150 and not known & SUSPECTS
    assert sorted(names - known - SUSPECTS) == []
