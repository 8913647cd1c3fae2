import numpy as np
import pytest
from flint import arb

from rmpc.certify.arithmetic.envelopes import Envelope, float_above, least_total, precise


def envelope(head, rate):
    return Envelope.of(np.array(head, dtype=float), rate)


@pytest.mark.parametrize(
    ("head", "rate", "covers"),
    [
        ([4, 2, 1], 0.5, True),
        ([4], 0.5, True),
        ([4, 2, 1, 0.5, 0.25], 0.5, True),
        ([4, 2, 1, 0.5, 0.24], 0.9, False),
        ([4, 1.9, 1], 0.5, False),
        ([4e9, 2e9, 1e9], 0.499, False),  # a faster tail falls short in the end
    ],
)
def test_covering_includes_the_whole_tail(head, rate, covers):
    assert envelope(head, rate).covers([[envelope([4, 2, 1], 0.5)]]) == covers


def test_the_least_of_several_serves_lag_by_lag_and_terms_add():
    early, late = envelope([1, 8, 8], 0.75), envelope([8, 1, 1], 0.5)
    assert envelope([1, 1, 1], 0.5).covers([[early, late]])
    assert not envelope([1, 1, 1], 0.5).covers([[early, late], [late]])
    assert not envelope([9, 9, 9], 0.5).covers([[early], [late]])
    assert least_total([early, late]) == 4


def test_a_float_above_a_ball_is_not_below_it():
    with precise():
        assert float_above(arb(1) + arb(2) ** -100) == np.nextafter(1, 2)
        assert float_above(arb(0.3)) == 0.3
        assert float_above(arb(2) ** -5000) > 0
        assert float_above(arb(2) ** 5000) == np.inf
        assert float_above(arb("nan")) == np.inf
