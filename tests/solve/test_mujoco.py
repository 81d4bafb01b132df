"""Models in MuJoCo MJX. Their controls must reach the goal in MuJoCo's own simulator."""

import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from mujoco import mjx
from numpy.testing import assert_allclose
from problems import exhaustive

import optctl as oc

DT, APART = 0.04, 'contype="0" conaffinity="0"'
CART_POLE = f"""<body><joint name="driven" type="slide" axis="1 0 0"/>
    <geom type="box" size=".1 .1 .1" mass="1" {APART}/><body><joint axis="0 1 0"/>
    <geom type="capsule" fromto="0 0 0 0 0 -.6" size=".02" mass=".3" {APART}/></body></body>"""
# Gravity holds the first on the end of its joint, and the second on the floor.
ON_A_STOP = f"""<body><joint name="driven" type="slide" axis="0 0 1" range="0 1"/>
    <geom size=".1" mass="1" {APART}/></body>"""
ON_THE_FLOOR = """<geom type="plane" size="1 1 .1" condim="1"/><body pos="0 0 .1">
    <joint name="driven" type="slide" axis="0 0 1"/><geom size=".1" mass="1" condim="1"/></body>"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bodies", "goal", "steps"),
    [(CART_POLE, [0, np.pi], 50), exhaustive(ON_A_STOP, [0.3], 12), (ON_THE_FLOOR, [0.3], 12)],
    ids=["cart-pole", "joint limit", "contact"],
)
def test_a_plan_reaches_its_goal_in_the_simulator(bodies, goal, steps):
    plant = mujoco.MjModel.from_xml_string(
        f"""<mujoco><option timestep="{DT}" iterations="5" ls_iterations="10"/>
        <worldbody>{bodies}</worldbody>
        <actuator><motor joint="driven"/></actuator></mujoco>"""
    )
    model, rest = mjx.put_model(plant), np.zeros(len(goal))
    blank, data = mjx.make_data(model), mujoco.MjData(plant)
    mujoco.mj_step(plant, data, 100)  # it settles

    def step(t, x, u, p):
        data = mjx.step(model, blank.replace(qpos=x["q"], qvel=x["v"], ctrl=u["force"]))
        return {"q": data.qpos, "v": data.qvel}

    problem = oc.Problem(
        oc.Discrete(step, DT),
        initial={"q": data.qpos, "v": data.qvel},
        final={"q": jnp.array(goal), "v": rest},
        controls={"force": oc.Free(np.zeros(1), -30, 30)},
        tf=steps * DT,
        running_cost=lambda t, x, u, p: u["force"] @ u["force"],
    )
    solution, touched = oc.solve(problem), 0
    for force in np.asarray(solution.u(DT * np.arange(steps))["force"]):
        data.ctrl[:] = force
        mujoco.mj_step(plant, data)
        touched += data.nefc > 0
    assert_allclose([*data.qpos, *data.qvel], [*goal, *rest], atol=1e-3)
    assert (touched > 0) == (bodies != CART_POLE)
