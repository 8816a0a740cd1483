"""Random text gives each parser the right value or a ValueError, and nothing else."""

import math
import random
import re
from collections import Counter

import pytest

from fe_rdsplit.chemistry.equation import format_sum, parse_equation
from fe_rdsplit.io.model.expression import Parsed, parse

NAMES = {"a": 3.0, "b": -0.5}
FUNCTIONS = {"exp": math.exp, "sqrt": math.sqrt, "abs": abs, "min": min}
ATOMS = ["a", "b", "2.", "0.", ".5", "1e2", "3.5e-200", "1e200"]
OPERATORS = ["+", "-", "*", "/", "**", "<", ">=", "==", "*-", "**-"]
NOISE = [*"()[],.e+-*/^<=_'\\²⁻٣½·× \n\0", "and", "1", "<=>", "->", "∅"]


def expression(rng, depth=3):
    if not depth or rng.random() < 0.2:
        return rng.choice(ATOMS)
    parts = [expression(rng, depth - 1) for _ in range(rng.randint(2, 4))]
    chain = parts[0] + "".join(f" {rng.choice(OPERATORS)} {part}" for part in parts[1:])
    return rng.choice(["{}", "({})", "-{}", "exp({})", "sqrt({})", "abs({})", "min({}, a)"]).format(chain)


def garbled(rng, text):
    at = rng.randrange(len(text))
    return text[:at] + rng.choice(NOISE) + text[at + rng.randint(0, 2) :]


def lookup(name):
    if name not in NAMES:
        raise ValueError(name)
    return Parsed(NAMES[name])


def test_expressions_have_pythons_value():
    rng, compared = random.Random(1), 0
    for _ in range(4000):
        text = expression(rng, rng.randint(1, 3))
        text = garbled(rng, text) if rng.random() < 0.5 else text
        try:
            value = parse(text, lookup).value
        except ValueError:
            continue
        python = re.sub("[²⁻]+", lambda m: "**" + m[0].replace("²", "2").replace("⁻", "-"), " ".join(text.split()))
        python = python.replace("^", "**").replace("×", "*").replace("·", "*")
        python = re.sub(r"(?<![\w.])(?<!e[-+])(\d+)(?![\d.e])", r"\1.", python)  # no exact integers, nor 01
        assert value == pytest.approx(float(eval(python, NAMES | FUNCTIONS)), rel=1e-12, abs=0), text
        compared += 1
    assert compared > 1000


def test_equations_give_their_sides_or_a_value_error():
    rng, names = random.Random(2), ["A", "H2O", "Ca2+", "OH-", "α", "G-6-P", "R*", "e5"]
    for _ in range(3000):
        sides = [[(rng.choice([1, 2, 0.5, 12]), rng.choice(names)) for _ in range(rng.randint(0, 3))] for _ in "lr"]
        counts = [dict(sum((Counter({name: n}) for n, name in side), Counter())) for side in sides]
        terms = [[f"{n}{rng.choice([' ', '*', ''])}{s}" if n != 1 else s for n, s in side] for side in sides]
        arrow = rng.choice(["->", "<=>", "⇌", "→"])
        text = f" {arrow} ".join(rng.choice([" + ", "+"]).join(side) or "0" for side in terms)
        if counts[0] != counts[1] and not re.search(r"\de5", text):  # 2e5 may be a number
            assert parse_equation(text) == (*counts, arrow in ("<=>", "⇌")), text
        try:
            left, right, _ = parse_equation(garbled(rng, text))
        except ValueError:
            continue
        assert parse_equation(f"{format_sum(left)} -> {format_sum(right)}")[:2] == (left, right)
