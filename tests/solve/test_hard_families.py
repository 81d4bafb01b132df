"""Generated problems that are hard in the ways that outside problems are."""

import numpy as np
import pytest

import optctl as oc
from benchmarks import further_cases
from benchmarks.hard_generator import generated
from optctl._solve.remedies.refinement import Demand
from optctl._transcription import mesh

SEEDS = {
    "a car that ends nearly straight": 80,
    "a car that must swerve": 104,
    "dependent ends on a second mesh": 39,
    "a trailer from rest": 1,
    "algebraic accelerations": 2,
    "many cycles": 12,
    "a pulse before a singular arc": 30,
    "a seed that grows by decades": pytest.param(35, marks=pytest.mark.slow),
    "a lap with jumps between two limits": pytest.param(21, marks=pytest.mark.slow),
    "a flat optimum on a fine mesh": pytest.param(10, marks=pytest.mark.slow),
}


@pytest.mark.parametrize("seed", SEEDS.values(), ids=list(SEEDS))
def test_a_generated_problem_is_solved_and_verified(seed):
    problem = generated(seed).problem
    assert oc.verify(problem, oc.solve(problem, throw=True)).ok


@pytest.mark.slow
@pytest.mark.parametrize("name", ["geodesic", "marine", "polymer", "wheat"])
def test_a_further_problem_reaches_its_listed_cost(name):
    case = further_cases.CASES[name]
    assert abs(oc.solve(case.problem, guess=case.guess).cost / case.cost - 1) < case.rtol


def test_a_lone_excess_is_cut_as_if_it_fell_with_the_square_of_the_width():
    excess = np.where(np.arange(50) == 20, 30.0, 0)
    demand = Demand(np.full(50, 1e-9), excess).local
    cuts = np.ceil(mesh.wanted_pieces(demand, np.linspace(0, 1, 51)))
    assert excess[20] / cuts[20] ** 2 < 1 and cuts.sum() < 70
