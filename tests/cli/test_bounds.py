import json
import re

import numpy as np
import pytest

import rmpc


def test_gain_brackets_the_true_peak_and_its_witness_replays(cli, folder):
    result = cli("gain scalar.toml --json -o proof.json --witness witness.json")
    data = result.data
    assert result.status == 0
    assert 3.99 < data["lower"] <= 4 <= data["upper"] <= data["l1_upper"] < 4.01
    assert json.loads((folder / "proof.json").read_text())["claim"]["upper"] == data["upper"]
    saved = json.loads((folder / "witness.json").read_text())
    witness = rmpc.Witness(saved["peak"], saved["w"], rmpc.Realisation.from_data(saved["delta"]))
    replayed = rmpc.replay(rmpc.load("scalar.toml").plant, witness)
    assert replayed.peak == pytest.approx(data["lower"])

    text = cli("gain scalar.toml --witness witness.csv").out
    upper, lower = (
        float(re.search(rf"{side} bound +(\S+)", text)[1]) for side in ("upper", "lower")
    )
    assert lower <= data["lower"] <= data["upper"] <= upper < 4.01
    rows = (folder / "witness.csv").read_text(encoding="utf-8").splitlines()
    assert len(rows) == len(saved["w"]) + 2


def test_fixed_settings_give_the_published_figure(cli, examples):
    flags = "gain --json --theorem 1 --lookback 0 --filter-order 2 --filter-pole -0.25 --rho 0.18"
    data = cli(flags, examples / "paper_example1_invariant.toml").data
    assert (data["upper"], data["rho"]) == (pytest.approx(60.61, abs=0.01), 0.18)


@pytest.mark.parametrize("command", ["gain", "reach"])
def test_an_unstable_delta_is_given(cli, edit, command):
    edit("scalar.toml", "0.25]", "0.7]")
    result = cli(f"{command} scalar.toml --json")
    assert (result.status, result.data["reason"]) == (1, "unstable")
    delta = rmpc.Realisation.from_data(result.data["delta"])
    assert 0.5 <= delta.apply([1.0]).item() <= 0.7
    assert str(delta) in result.err


def test_reach_holds_the_true_interval(cli, folder):
    data = cli("reach scalar.toml --json --plot set.svg").data
    assert 4 <= data["Q"][0][0] ** -0.5 < 4.02
    assert data["neg_log_det"] == pytest.approx(-np.log(data["Q"][0][0]))
    assert "reached points" in (folder / "set.svg").read_text(encoding="utf-8")
    text = cli("reach scalar.toml").out
    proved, reached = map(float, re.search(r"x1 +(\S+) +(\S+)", text).groups())
    assert 3.9 < reached <= 4 <= proved
    assert repr(data["Q"][0][0]) in text


def test_verify_tells_valid_from_forged_from_damaged(cli, folder, edit):
    cli("gain scalar.toml -o proof.json --effort low")
    assert cli("verify proof.json --problem scalar.toml --json").data["valid"] is True
    edit("scalar.toml", "A = 0.5", "A = 0.6")
    assert cli("verify proof.json --problem scalar.toml").status == 1

    file = folder / "proof.json"
    text = file.read_text()
    file.write_text(json.dumps(json.loads(text) | {"claim": {"upper": 3.9}}))
    result = cli("verify proof.json --json")
    assert (result.status, result.data["valid"]) == (1, False)
    file.write_text(text[: len(text) // 2])
    assert cli("verify proof.json").status == 2
