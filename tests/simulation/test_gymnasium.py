import runpy

import pytest


def test_a_filtered_random_policy_keeps_the_pendulum_upright(examples):
    pytest.importorskip("gymnasium")
    script = runpy.run_path(str(examples / "filter_gymnasium.py"))
    controller, episode = script["guard"](), script["episode"]
    assert episode(None, 0)[0] > 3
    for seed in range(3):
        angle, share = episode(controller, seed)
        assert 0.25 < angle <= 0.3
        assert 0 < share < 0.95
        assert controller.status.guaranteed
