import pytest

import rmpc
from rmpc.mpc import step


def _attack(design, runs, **options):
    """Run the adversary, and evaluate the shifted plan at each step, even if unused."""
    audits, go_on = [], step._go_on

    def audited(tables, state, y, goal, *rest):
        law = tables.tube(state.tube)
        nominal, online = law.revealed(state.nominal, goal.forecast), law.online
        plan = law.shifted(nominal, law.step_data(nominal, y, goal)[0])
        audits.append((plan.values <= online.ceiling + 1e-12 * online.scale).all())
        return go_on(tables, state, y, goal, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(step, "_go_on", audited)
        campaign = rmpc.simulate(design, runs=runs, **options)
    assert (campaign.violations, campaign.infeasible_steps) == (0, 0)
    assert (campaign.tube_exits, campaign.unguaranteed_steps) == (0, 0)
    assert audits
    assert all(audits)
    return campaign


@pytest.fixture
def attack():
    return _attack
