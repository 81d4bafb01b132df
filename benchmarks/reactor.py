"""A stirred reactor with an exothermic reaction, written once for optctl and for CasADi.

Time is in minutes. The real one reacts faster than its model, and its feed runs hot for a while.
"""

import time

import numpy as np
import scipy.integrate

DT, HORIZON, WINDOW = 0.05, 20, 10
TARGET, HOTTEST, JACKET, RATE = 0.5, 350.5, (285.0, 330.0), 100.0
PRICE, MOVE_COST = 100.0, 1e-3
START = {"c": 0.5, "T": 350.0, "activity": 1.0, "load": 0.0}
STD = {"c": 0.005, "T": 0.1}
DRIFT = {"c": 0.002, "T": 0.2, "activity": 0.01, "load": 10.0}
PRIOR = {"c": 0.05, "T": 1.0, "activity": 0.2, "load": 5.0}
UPSET, HEAT = range(400, 500), 18.0  # its ticks, and the kelvins that it adds to the feed


def rates(c, temperature, jacket, activity, load, xp):
    reaction = activity * 7.2e10 * xp.exp(-8750 / temperature) * c
    cooling = 5e4 / 23900 * (jacket - temperature)
    return 1 - c - reaction, 350 - temperature + 5e4 / 239 * reaction + cooling + load


def running_cost(c):
    return 1e3 * (c - TARGET) ** 2


def closed_loop(tick, count):
    """`tick(t, readings, last jacket)` gives the next jacket and whether all went well.

    The concentration is analysed at every fifth tick. It yields the state that follows each tick,
    what that gave, and the time that it took.
    """
    random, x, jacket = np.random.default_rng(0), np.array([0.5, 349.5]), 300.0
    for k in range(count):
        c, temperature = x + random.normal(size=2) * list(STD.values())
        readings = {"c": np.nan if k % 5 else c, "T": temperature}
        began = time.perf_counter()
        jacket, success = tick(k * DT, readings, jacket)
        spent = time.perf_counter() - began
        real = lambda t, x, args=(jacket, 1.08, HEAT * (k in UPSET)): rates(*x, *args, np)
        x = scipy.integrate.solve_ivp(real, (0, DT), x, rtol=1e-8, atol=1e-10).y[:, -1]
        yield [*x, jacket, success, spent]
