"""Random models in random units are right with default options, and keep the guarantees on the way."""

import pytest
from random_models import TERMS, Model
from support import in_parallel

from fe_rdsplit import StrangStepper

MOST_STEPS = 2000


def check(seed, mode, terms=()):
    model = Model(seed, terms)
    options = {"tolerance": {"tolerance": 1e-3}, "fixed": {"dt": model.time / 10}, "steady": {"t": model.time}}[mode]
    stepper = StrangStepper(model.problem(), **options)
    if mode == "steady":
        stepper.solve_steady()
    while stepper.t < model.time:
        stepper.advance(model.time)
        assert stepper.state.values.min(initial=0) >= 0
        assert stepper.statistics.steps < MOST_STEPS
    assert max(model.errors(stepper, mode == "steady").values()) < 1e-2, model.words


@pytest.mark.parametrize(("seed", "mode"), list(enumerate(["tolerance", "fixed", "steady"] * 5)))
def test_a_random_model(seed, mode):
    check(seed, mode)


@pytest.mark.parametrize(
    ("seed", "mode", "terms"), [(20, "tolerance", TERMS), (22, "steady", TERMS[:3]), (25, "fixed", TERMS[2:])]
)
def test_a_random_model_with_more_terms(seed, mode, terms):
    check(seed, mode, terms)


@in_parallel
@pytest.mark.parametrize(("seed", "mode"), [(16, "tolerance"), (19, "fixed")])
def test_a_random_model_on_several_ranks(seed, mode):
    check(seed, mode)


def test_an_equilibrium_starts_empty_in_the_far_tail_of_a_beam():
    """What that brings in no time is close to underflow, where it has few digits to solve for."""
    means = StrangStepper(Model(95099, TERMS[2:4]).problem(), tolerance=1e-3).means()
    assert (means["A"], means["C"]) == (0, 0)
