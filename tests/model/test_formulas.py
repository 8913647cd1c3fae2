"""The parser of transfer functions and equations."""

import math
import random
from contextlib import suppress

import pytest

from rmpc import InputError
from rmpc.model.expressions.formulas import Scope, as_formulas
from rmpc.model.expressions.tree import evaluate

s, k = 0.7, 1.9
VALUES = {
    "2s + 1": 2 * s + 1,
    "2e-3s + 1": 0.002 * s + 1,
    "1/(s + 1) exp(-s)": math.exp(-s) / (s + 1),
    "1./(2.*s).^2 + k⁻¹": 1 / (2 * s) ** 2 + 1 / k,
    "k s(s + 1)(s - 2)": k * s * (s + 1) * (s - 2),
    "exp(-3s)": math.exp(-3 * s),
    "e^(-3*s)": math.exp(-3 * s),
    "12.8e^-3s / (16.7s + 1)": 12.8 * math.exp(-3 * s) / (16.7 * s + 1),
    "e^{−s}": math.exp(-s),
    "-s**2 + 3s² - 2^-s": 2 * s**2 - 2**-s,
    "s^2(s + 1)": s**2 * (s + 1),
    "1 - k - s/2/k": 1 - k - s / 2 / k,
    "max(s, k, 1) + min(s, k) + abs(-s)": k + 2 * s,
    "np.sin(pi*s) + ln(k) + tanh(s)": math.sin(math.pi * s) + math.log(k) + math.tanh(s),
    "deg2rad(90) + pow(s, 3)": math.pi / 2 + s**3,
}
FAULTS = {
    "12.8e-3s/(s + 1)": "For a dead time",
    "12.8e(-3s)": "needs an exponent",
    "[1/s, 2/s]": "quotes of its own",
    "1/2s": "above the line or below",
    "1/(s + 1)(s + 2)": "above the line or below",
    "e^-3*s": "whole exponent",
    "ks + 1": r"Did you mean k\*s",
    "1 + tau*s": r"Unknown name 'tau'.*\n    1 \+ tau\*s\n        \^\^\^$",
    "sign(s)": "Unknown function",
    "exp -s": "in parentheses",
    "1,5*s": "decimals with a point",
    "(s + 1": r"\) is missing",
    "s 2": "cannot follow",
    "s/(1 - 1)": "divides by zero",
    "sqrt(-1)*s": "no finite real value",
    "9^(9^9)": "no finite real value",
    "1e999": "too large",
    "s^(10^9)": "power is above",
    "s^2^3": "power of a power",
    "(" * 999: "nested",
    "s" + "+s" * 999: "nested",
    "__import__('os')": "Unknown function",
}


@pytest.mark.parametrize("text", VALUES)
def test_formulas_mean_what_people_type(text):
    value = evaluate(Scope("sk").parse(text), {"s": s, "k": k})
    assert value == pytest.approx(VALUES[text], rel=1e-14)


@pytest.mark.parametrize("text", FAULTS, ids=lambda text: text[:20])
def test_faulty_formulas(text):
    with pytest.raises(InputError, match=FAULTS[text]):
        Scope("sk").parse(text)


def test_definitions_come_in_any_order_and_hide_the_constants():
    scope = Scope(["s"], as_formulas("definitions", {"lag": "e*s + 1", "e": 3}))
    assert scope.parse("1/lag") == Scope(["s"]).parse("1 / (3s + 1)")


@pytest.mark.parametrize(
    ("definitions", "words"),
    [
        ({"a": "b", "b": "2a"}, "circle: . uses . uses"),
        ({"s": 1}, "stands for two things"),
        ({"a b": 1}, "cannot name"),
        ({"a": [1]}, "a number or a formula"),
        ({"a": "c"}, "The definition of a: Unknown name"),
        ({"a0": "s"} | {f"a{i + 1}": f"a{i}*a{i}" for i in range(60)}, "the limit"),
    ],
)
def test_faulty_definitions(definitions, words):
    with pytest.raises(InputError, match=words):
        Scope(["s"], as_formulas("definitions", definitions))


def test_random_text_raises_only_input_errors():
    rng, scope, read = random.Random(0), Scope("sk"), 0
    words = [*"[]()(),; \n+-*/^'@012ske", "exp(", "**", "1e308", "."]
    for _ in range(2000):
        text = list(rng.choice(list(VALUES)))
        text.insert(rng.randrange(len(text)), rng.choice(words))
        with suppress(InputError):
            read += scope.parse("".join(text)).size > 0
    assert read > 200
