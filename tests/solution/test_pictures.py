import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import cart

import optctl as oc


def labels(axes):
    return [panel.get_ylabel() for panel in axes]


def thrust_size(t, x, u, p):
    return jnp.linalg.norm(u["thrust"])


@pytest.fixture(scope="module")
def flight():
    """Along one axis of three, with a thrust that is at its limit at both ends."""
    problem = oc.Problem(
        lambda t, x, u, p: {"r": x["v"], "v": u["thrust"]},
        initial={"r": np.zeros(3), "v": np.zeros(3)},
        final={"r": np.array([1, 0, 0]), "v": np.zeros(3)},
        controls={"thrust": oc.Free(np.ones(3))},
        tf=1,
        running_cost=lambda t, x, u, p: u["thrust"] @ u["thrust"],
        constraints=[oc.Path(thrust_size, hi=5)],
    )
    return oc.solve(problem, intervals=20)


def test_an_array_has_one_panel_and_a_path_has_its_own(flight, tmp_path):
    flight.save(tmp_path / "flight")
    for solution in (flight, oc.load(tmp_path / "flight")):
        axes = solution.plot()
        assert labels(axes) == ["r", "v", "thrust", "thrust_size"]
        (t, size), (_, limit) = (line.get_data() for line in axes[3].lines)
        early = (t < 0.3) & ~np.isin(t, solution.t)
        assert_allclose(size[early], abs(solution.u(t[early])["thrust"][:, 0]), atol=0.03)
        assert list(limit) == [5, 5]
        arcs = [path.vertices[:, 0] for path in axes[3].collections[0].get_paths()]
        assert [(arc.min() == 0, arc.max() == 1) for arc in arcs] == [(True, False), (False, True)]


def test_panels_are_chosen_and_round_off_is_not_drawn(flight):
    names = ["r[1]", "constraints[0]", "costate of r"]
    axes = flight.plot(names=names)
    assert labels(axes) == names
    assert not np.any(axes[0].lines[0].get_ydata())
    assert np.ptp(axes[2].lines[0].get_ydata()) == 0
    assert len(flight.plot(constraints=False, costates=True)) == 5
    with pytest.raises(ValueError, match="no 'speed' to plot"):
        flight.plot(names=["speed"])


def test_axes_for_each_component_or_from_another_plot_are_filled(flight):
    assert labels(flight.plot(plt.subplots(15)[1]))[::7] == ["r[0]", "thrust[1]", "costate of v[2]"]
    assert labels(flight.plot(flight.plot()))[-1] == "thrust_size"


@pytest.mark.parametrize("delay", [0, 0.5])
def test_a_fit_shows_data_model_and_residuals(delay, tmp_path):
    times, read = np.array([1.75, 0.5, 1.0, 2.0]), np.array([3.5, 1.0, np.nan, 4.1])
    problem = oc.Problem(
        lambda t, x, u, p: {"x": p["rate"]},
        initial={"x": 0},
        params={"rate": oc.Free()},
        tf=2,
        delays={"old": oc.Delay("x", delay, 0.0)} if delay else None,
        samples=oc.Samples(times, {"y": read}, lambda t, x, p: {"y": 2 * x["x"]}, 0.1),
    )
    oc.solve(problem, intervals=4).save(tmp_path / "fit")
    _, measured, residuals = oc.load(tmp_path / "fit").plot(costates=False)
    t, y = times[[1, 0, 3]], read[[1, 0, 3]]
    model = t * (t @ y) / (t @ t)
    assert_allclose([line.get_data() for line in measured.lines], [(t, model), (t, y)], rtol=1e-5)
    assert_allclose(residuals.lines[0].get_ydata(), (y - model) / 0.1, atol=1e-4)


@pytest.mark.parametrize(
    "limited, text",
    [
        (lambda most: cart(bounds={"v": (None, most)}), "v ≤ 1.3"),
        (lambda most: cart(constraints=[oc.Path(lambda t, x, u, p: x["v"], hi=most)]), ") ≤ 1.3"),
        (lambda most: cart(tf=oc.Free(1, 0.5, most)), "the duration ≤ 1.3"),
        (lambda most: cart(final={"x": oc.Free(lo=most), "v": 0}), "x ≥ 1.3 at the end"),
    ],
)
def test_the_display_has_each_active_limit_with_the_slope_of_the_cost(limited, text):
    below, solution, above = (oc.solve(limited(1.3 + d), intervals=16) for d in (-1e-3, 0, 1e-3))
    (line,) = (line for line in repr(solution).splitlines() if "per unit" in line)
    assert text in line
    assert "SUCCESS" in solution._repr_html_()
    assert_allclose(float(line.split()[-3]), (above.cost - below.cost) / 2e-3, rtol=1e-2)
