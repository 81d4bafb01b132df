"""A few of the restatements that `benchmarks.restatements` runs by the hundred."""

import pytest

from benchmarks import restatements


@pytest.mark.parametrize(
    "seed",
    [1, 7, 10, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 40, 5))],
)
def test_the_answer_does_not_depend_on_the_wording(seed):
    verdict, kinds = restatements.run(seed)
    assert kinds and verdict == "right"
