"""Scenarios of one's own."""

import pytest

import deepinc
from deepinc.simulation import Scenario


def test_a_scenario_is_held_to_its_order_and_its_terminal_events():
    def story(world):
        for _ in range(2):
            world.treat(0.5)
            world.measure(event := world.coin(0.5), ended=event)

    assert Scenario(story, 2).truth([1], 20_000)[:, 0] == pytest.approx([0.5, 0.75], abs=0.01)
    for steps in (1, 3):
        with pytest.raises(deepinc.InputError, match="treat and then measure, once for each"):
            Scenario(story, steps).draw(5, 0)
