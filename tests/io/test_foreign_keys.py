"""Keys of other MPC tools."""

import pytest

import rmpc


@pytest.mark.parametrize(
    ("section", "key", "words"),
    [
        ("controller", "Qf", "LQR's cost"),
        ("controller", "Q_N", "LQR's cost"),
        ("controller", "control_horizon", "free inputs"),
        ("controller", "ControlHorizon", "free inputs"),
        ("controller", "PredictionHorizon", "Give horizon"),
        ("controller", "Rdu", "R_rate"),
        ("controller", "Ts", r"dt, under \[plant\]"),
        ("constraints", "ymax", "z_min and z_max"),
        ("simulation", "xref", r"\[\[reference\]\]"),
    ],
)
def test_the_message_says_what_takes_their_place(load_text, section, key, words):
    with pytest.raises(rmpc.InputError, match=f"Unknown key '{key}'. (?!.*Did you).*{words}"):
        load_text(f"[plant]\nA = 1\nBu = 1\n[{section}]\n{key} = 1")
