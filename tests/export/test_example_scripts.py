import runpy

import pytest


@pytest.mark.filterwarnings("ignore:::do_mpc", "ignore::FutureWarning:casadi")
@pytest.mark.parametrize("script", ["inside_casadi_opti.py", "inside_do_mpc.py"])
def test_the_host_violates_a_state_limit_only_without_our_margins(examples, script):
    results = runpy.run_path(str(examples / script))
    robust, plain = results["robust"], results["plain"]
    assert robust.safe
    assert set(robust.outcomes) == set(plain.outcomes) == {"optimal"}
    assert "x2.max" in [approach.name for approach in plain.approaches if approach.slack < -0.01]
