from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import regulator
from scipy.interpolate import CubicSpline

import optctl as oc

DATA = Path(__file__).parents[1] / "data"
THRUST, AERO = (DATA / "f4-thrust.csv").read_text(), (DATA / "f4-aero.csv").read_text()


def test_a_table_is_the_natural_spline_and_goes_on_smoothly():
    axis, values = np.array([0, 1, 1.5, 4]), np.array([1, 3, -1, 2])
    table, times = oc.Table(axis[::-1], values[::-1]), np.linspace(0, 4, 17)
    assert_allclose(table(times), CubicSpline(axis, values, bc_type="natural")(times), atol=1e-12)
    for fn in (table, jax.grad(table), jax.grad(jax.grad(table))):
        assert_allclose(jax.vmap(fn)(axis - 1e-9), jax.vmap(fn)(axis + 1e-9), atol=1e-6)


def test_three_axes_are_exact_on_linear_data_inside_and_out():
    random = np.random.default_rng(0)
    axes = [np.sort(random.random(size)) for size in (2, 3, 5)]
    linear = lambda a, b, c: 1 + 2 * a - 3 * b + c
    table = oc.Table(axes, linear(*np.meshgrid(*axes, indexing="ij")))
    points = 3 * random.normal(size=(3, 9))
    assert_allclose(jax.jit(lambda table: table(*points))(table), linear(*points), atol=1e-9)


def test_verify_says_when_a_path_left_a_table():
    table = oc.Table({"height": [0.8, 1, 2]}, [0.8, 1, 2])
    problem = regulator(running_cost=lambda t, x, u, p: table(x["x"]) ** 2 + u["u"] ** 2)
    assert "leaves the range of height" in str(oc.verify(problem, oc.solve(problem, intervals=8)))


def reversed_rows(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *rows[::-1]])


SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: ("Poussée à 15 °C\r\n" + text.replace("\n", "\r\n")).encode("cp1252"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "title and gaps": lambda text: (
        "F-4, 1969,,\n\n" + text.replace("\n", "\n,,\n") + "\nSource: a report\n"
    ).encode(),
    "spaces and case": lambda text: text.upper().replace(",", " , ").encode(),
    "descending": lambda text: reversed_rows(text).encode(),
    "margins": lambda text: "\n".join(f",{line},," for line in text.splitlines()).encode(),
}


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize(
    ("text", "column", "cell"),
    [(THRUST, None, 24200), (AERO, "cd0", 0.013)],
    ids=["grid", "column"],
)
def test_every_way_of_saving_gives_the_same_table(tmp_path, way, text, column, cell):
    (tmp_path / "table.csv").write_bytes(SAVED_AS[way](text))
    table = oc.Table.from_csv(tmp_path / "table.csv", column)
    plain = np.genfromtxt(text.splitlines(), delimiter=",")
    assert table.values.flat[0] == cell
    assert_array_equal(table.axes[0], plain[1:, 0])
    assert_array_equal(table.values, plain[1:, 2] if column else plain[1:, 1:])


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        (THRUST.replace("28300", ""), None, "row 4, column 2 is missing"),
        (THRUST.replace("28300", "n/a"), None, "row 4, column 2 is 'n/a'"),
        (THRUST.replace(",3100", ""), None, "row 11, column 11 is missing"),
        (THRUST.replace("\n0.0,", "\n,"), None, "row 2, column 1 is missing"),
        (AERO.replace("\n0.0,", "\n,"), "eta", "row 2, column 1 is missing"),
        (THRUST.replace("0.4,", "0.2,"), None, "0.2 twice, at row 3, column 1 and row 4"),
        (AERO.replace("\n0.0,", "\n#DIV/0!,"), "eta", "row 2, column 1 is '#DIV/0!'"),
        ("mach;0;5.000\n0.2;900;24.600\n0.4;800;25.200\n", None, "pass decimal="),
        (AERO, None, "pass column= one of"),
        (AERO, "lift", "no columns are called 'lift'"),
        ("h;thrust\n1;1.234\n2;2.345\n", None, "pass decimal=.*row 2, column 2"),
        ("h;thrust\n1;1.5\n2;2,5\n", None, "one decimal mark"),
        ("", None, "no row of numbers"),
    ],
    ids=range(13),
)
def test_a_fault_is_reported_with_its_place(tmp_path, text, column, words):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(oc.ProblemError, match=words):
        oc.Table.from_csv(tmp_path / "table.csv", column)


@pytest.mark.slow
def test_the_climb_from_the_files():
    def dynamics(t, x, u, p):
        h, v, gamma, mass, alpha = x["h"], x["v"], x["gamma"], x["mass"], u["alpha"]
        above = 500 * jnp.logaddexp(0, (h - 36089) / 500)
        cooling = 1 - 6.8756e-6 * (h - above)
        mach = v / (1116.45 * jnp.sqrt(cooling))
        push = 0.0023769 * cooling**4.2559 * jnp.exp(-above / 20806) * v**2 * 265
        thrust, lift = p["thrust"](mach, h), p["cl_alpha"](mach) * alpha
        drag = p["cd0"](mach) + p["eta"](mach) * lift * alpha
        return {
            "h": v * jnp.sin(gamma),
            "v": (thrust * jnp.cos(alpha) - push * drag) / mass - 32.174 * jnp.sin(gamma),
            "gamma": (thrust * jnp.sin(alpha) + push * lift) / (mass * v)
            - 32.174 * jnp.cos(gamma) / v,
            "mass": -thrust / (1600 * 32.174),
        }

    fitted = oc.examples.climb_to_level.problem
    tables = {
        name: oc.Table.from_csv(DATA / "f4-aero.csv", name) for name in ("cl_alpha", "cd0", "eta")
    }
    kept = {
        name: getattr(fitted, name)
        for name in ("initial", "final", "controls", "bounds", "tf", "terminal_cost")
    }
    problem = oc.Problem(
        dynamics, params=tables | {"thrust": oc.Table.from_csv(DATA / "f4-thrust.csv")}, **kept
    )
    assert_allclose(oc.solve(problem, guess=oc.examples.climb.guess, tol=1e-5).cost, 320, rtol=0.02)


@pytest.mark.parametrize("count", [2, 3, 9, 500])
def test_each_kind_agrees_with_scipy(count):
    from scipy.interpolate import PchipInterpolator, interp1d

    random = np.random.default_rng(count)
    axis, values = np.cumsum(random.uniform(0.1, 1, count)), random.normal(size=count)
    at = np.append(np.linspace(axis[0], axis[-1], 301), axis)
    references = {
        "spline": CubicSpline(axis, values, bc_type="natural"),
        "monotone": PchipInterpolator(axis, values),
        "linear": interp1d(axis, values),
        "step": interp1d(axis, values, "previous"),
    }
    for kind, reference in references.items():
        table = jax.jit(oc.Table(axis, values, kind).__call__)
        np.testing.assert_allclose(table(at), reference(at), atol=1e-10)


@pytest.mark.parametrize("kind", ["spline", "monotone", "linear"])
def test_a_plane_is_kept_on_long_axes_and_beyond_them(kind):
    axes = np.arange(3.0), np.arange(100.0) ** 1.5, np.arange(5.0)
    plane = lambda a, b, c: 2 * a - b + 3 * c
    table = oc.Table(axes, plane(*np.meshgrid(*axes, indexing="ij")), kind)
    at = np.random.default_rng(0).uniform(-0.2, 1.2, (3, 20)) * [[2], [990], [4]]
    np.testing.assert_allclose(jax.jit(table.__call__)(*at), plane(*at), atol=1e-8)


def test_a_series_of_a_million_points():
    hours = np.arange(1e6)
    table = oc.Table(hours, np.sin(hours / 50))
    assert table(765432.1) == pytest.approx(np.sin(765432.1 / 50), abs=1e-9)
    with pytest.raises(oc.ProblemError, match="monotone"):
        oc.Table(hours, hours, "cubic")


def test_the_axis_may_be_any_column(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("Prices\nday;price;Hour\nMon;41,5;1\nMon;38;0\nMon;52;2\nSource: meter\n")
    table = oc.Table.from_csv(path, "price", axis="hour", kind="step")
    assert list(table(np.array([0.5, 1.0, 2.5]))) == [38, 41.5, 52]
    with pytest.raises(oc.ProblemError, match="'day', 'price', 'Hour'"):
        oc.Table.from_csv(path, "price", axis="time")
    with pytest.raises(oc.ProblemError, match="row 3, column 1"):
        oc.Table.from_csv(path, "price", axis="day")


def test_verify_takes_an_array_of_numpy_that_time_indexes():
    price = lambda t, x, u, p: p["prices"][jnp.floor(t).astype(int)] * u["u"] ** 2
    problem = oc.Problem(
        lambda t, x, u, p: {"x": u["u"]},
        initial={"x": 0},
        final={"x": 3},
        controls={"u": oc.Free()},
        tf=2,
        params={"prices": np.array([1.0, 2.0])},
        running_cost=price,
    )
    report = oc.verify(problem, oc.solve(problem))
    assert report.ok
    assert_allclose(report.cost, 6, rtol=1e-5)
