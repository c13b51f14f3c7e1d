"""The write protocol under delayed, repeated and dropped calls. benchmarks/simulation.py runs many more."""

import pytest
from simulation_model import FAULTS, first_seed_that_catches, simulate


def test_no_schedule_breaks_a_promise():
    for seed in range(100):
        simulate(seed)


def test_a_seed_gives_the_same_run():
    assert [simulate(seed) for seed in range(3)] == [simulate(seed) for seed in range(3)]


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_each_fix_is_missed_when_it_is_taken_out(fault):
    assert first_seed_that_catches(fault, range(1000)) is not None
