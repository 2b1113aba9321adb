import numpy as np
import pytest

from tests.builders import DYNAMIC_LAPSE
from valuation.assumptions import MortalityTable


def test_force_is_constant_within_each_year_of_age_and_nobody_outlives_the_table():
    table = MortalityTable(60, male=np.array([0.1, 0.2]), female=np.array([0.05, 0.1]))
    lives = table.lives(np.array([False, True]), age := np.array([60.5, 61.0]), np.zeros(2), age)
    assert lives.survival(np.ones(2)) == pytest.approx([np.sqrt(0.9 * 0.8), 0.9])
    assert lives.years_to_end == pytest.approx([1.5, 1.0])
    assert lives.survival(np.full(2, 1.6)) == pytest.approx(0.0)


def test_lapse_by_policy_year_and_band():
    forces = DYNAMIC_LAPSE.base_force.at([0.5, 7.0, 30.0])
    assert forces == pytest.approx(-np.log([0.99, 0.78, 0.92]))
    assert DYNAMIC_LAPSE.multiplier([0.0, 0.7, 1.0, 9.0]).tolist() == [0.3, 0.6, 1.0, 1.6]
