"""Standard errors from the Jacobian at the best fit, and what they say in words."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from ..support.parallel import TINY, Array
from .tables import Data, Unknown

_SINGULAR = 0.1, 1e-7  # A direction with less effect than this share of the accuracy, or than this, has none.
_INVOLVED = 0.01  # the part that a parameter must have in such a direction to share its fate
_TOGETHER = 0.95  # the correlation from which a note names the partner
_LOOSE = 1 / 4  # the share of the span of its bounds that a standard error must stay below
_ON_BOUND = 1e-3  # of the variable's unit
_UNLIKELY = 1e-3  # the chance of so large a misfit below which the given errors are doubted, and likewise of a pattern
_ROUGH = (
    "The data are more precise than the runs, whose own error the standard errors leave out. Tighten the tolerance in "
    "[time], refine the mesh, and see whether the values stay."
)


class Uncertainty(NamedTuple):
    """The ``errors`` of the variables, their ``correlations``, and the ``least`` errors that the runs can resolve.

    An error is infinite if the data leave the variable open, or if it rests on a file whose noise is ``unknown``.
    A further step would move the variables by ``steps``. The runs are too ``rough`` if their error exceeds the noise.
    """

    errors: Array
    correlations: Array
    least: Array
    unknown: Array
    steps: Array
    rough: bool


def estimate(data: Sequence[Data], residuals: Array, jacobian: Array, accuracy: float) -> Uncertainty:
    """Propagate the noise of the data through the linearised fit.

    A file without errors gets the variance of its own residuals, with the degrees of freedom that the fit has left it.
    This sandwich estimate holds for any weights (MacKinnon and White 1985, doi:10.1016/0304-4076(85)90158-7).
    """
    norms = np.linalg.norm(jacobian, axis=0) + TINY
    left, values, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    seen = values > max(_SINGULAR[0] * accuracy, _SINGULAR[1])
    response = right[seen].T / values[seen] @ left[:, seen].T  # of the scaled variables to the residuals
    ends, leverage = np.cumsum([len(own.x) for own in data])[:-1], (left[:, seen] ** 2).sum(axis=1)
    variances = []
    for own, part, taken in zip(data, np.split(residuals, ends), np.split(leverage, ends), strict=True):
        free = len(part) - taken.sum()
        scatter = part @ part / free if free > 1 / 2 else np.inf
        variances.append(np.full(len(part), scatter if own.errors is None else own.weight))
    unresolved = np.concatenate([accuracy * own.factors * abs(own.y).max() for own in data]) ** 2
    hidden = (abs(right[~seen]) > _INVOLVED).any(axis=0)
    known = np.isfinite(noise := np.concatenate(variances))
    unknown = ~hidden & (np.linalg.norm(response[:, ~known], axis=1) > _INVOLVED * np.linalg.norm(response, axis=1))
    with np.errstate(all="ignore"):
        covariance = response * np.where(known, noise, 0) @ response.T
        errors = np.sqrt(np.diag(covariance))
        inexact = np.concatenate([own.factors * _run_errors(own, accuracy) for own in data])
        rough = bool((errors < np.sqrt(response**2 @ inexact**2))[~hidden & ~unknown].any())
        correlations = covariance / np.outer(errors, errors)
        errors = np.where(hidden | unknown | np.isnan(errors), np.inf, errors / norms)
        least = np.sqrt(response**2 @ unresolved) / norms
    # What is hidden moves in step with its partners, along the directions that have no effect.
    shared = right[~seen].T @ right[~seen]
    along = shared / np.sqrt(np.outer(np.diag(shared), np.diag(shared)) + TINY)
    correlations = np.where(np.outer(hidden, hidden), along, np.where(np.outer(~hidden, ~hidden), correlations, 0))
    np.fill_diagonal(correlations, 1)
    return Uncertainty(errors, np.nan_to_num(correlations), least, unknown, -response @ residuals / norms, rough)


def _run_errors(data: Data, accuracy: float) -> Array:
    """Return about by how much a run may miss each value. A constant background takes no part in that."""
    return accuracy * np.minimum(abs(data.y), np.ptp(data.y))


def on_bound(unknown: Unknown, value: float) -> str | None:
    """Return ``"lower"`` or ``"upper"`` if a parameter has ended there."""
    gaps = {"lower": value - unknown.low, "upper": unknown.high - value}
    return next(
        (side for side, gap in gaps.items() if gap <= _ON_BOUND * min(unknown.slope(value), unknown.size or np.inf)),
        None,
    )


def is_undetermined(unknown: Unknown, value: float, error: float, bounded: bool) -> bool:
    """Whether the ``error`` of its variable is about all that its bounds allow, or all of a value that has one sign."""
    span = unknown.variable(unknown.high) - unknown.variable(unknown.low)
    one_sign = unknown.low >= 0 or unknown.high <= 0
    if bounded:  # the misfit that the bound causes has raised the error
        return not error < span
    return bool((one_sign and error * unknown.slope(value) > abs(value)) or not error < _LOOSE * span)


def doubts(unknowns: Sequence[Unknown], values: Sequence[float], found: Uncertainty) -> Iterator[tuple[str, str, str]]:
    """Yield the kind of each doubt about a parameter, its name, and a sentence."""
    for index, (unknown, value) in enumerate(zip(unknowns, values, strict=True)):
        name, side = unknown.name, on_bound(unknown, value)
        gap = min(value - unknown.low, unknown.high - value) / unknown.slope(value)
        # A value may be close to a bound beside its start, and yet well apart from it beside its error.
        if bounded := bool(side and gap <= found.errors[index] + abs(found.steps[index])):
            yield (
                "on_bound",
                name,
                (
                    f"{name} has ended on its {side} bound, so the best value may lie beyond, and its standard error "
                    "means little. Widen the bounds, or check the model."
                ),
            )
        if found.unknown[index]:
            cause = "its data have no value to spare, which would show their noise"
            yield "no_error", name, f"{name} has no standard error, as {cause}. Give their error, or add values."
        elif is_undetermined(unknown, value, max(found.errors[index], found.least[index]), bounded):
            close = np.flatnonzero(abs(found.correlations[index]) > _TOGETHER)
            partners = " and ".join(unknowns[other].name for other in close.tolist() if other != index)
            cause = f"a change of {partners} makes up for it" if partners else "the predictions hardly depend on it"
            cure = "Fix it at a known value, add another experiment, or try another start."
            yield "undetermined", name, f"The data cannot determine {name}, as {cause}. {cure}"
    if found.rough:
        yield "rough", "", _ROUGH


def pattern_note(data: Sequence[Data], predicted: Sequence[Array], accuracy: float) -> str | None:
    """Say so if neighbouring residuals are too much alike to be noise.

    This is von Neumann's ratio of successive differences, in its normal limit.
    """
    files = []
    for own, y in zip(data, predicted, strict=True):
        residuals, n = (own.factors * (y - own.y))[np.argsort(own.x, kind="stable")], len(y)
        if n > 2 and (size := np.linalg.norm(residuals)) > np.linalg.norm(own.factors * _run_errors(own, accuracy)):
            likeness = 1 - np.sum(np.diff(residuals / size) ** 2) / 2 * n / (n - 1)
            files += [own.file] * bool(ndtr(-likeness * np.sqrt((n**2 - 1) / (n - 2))) < _UNLIKELY / len(data))
    if not files:
        return None
    return (
        f"The residuals of {', '.join(list(dict.fromkeys(files))[:4])} follow a pattern. So the model lacks something, "
        "the fit has found a false minimum, or the noise is not independent. The standard errors are then too small."
    )


def misfit_note(data: Sequence[Data], predicted: Sequence[Array], unknowns: int) -> str | None:
    """Say so if the model misses the data by more than their given errors explain."""
    pairs = zip(data, predicted, strict=True)
    scaled = np.concatenate([[], *((y - own.y) / own.errors for own, y in pairs if own.errors is not None)])
    if (free := len(scaled) - unknowns) < 1 or chdtrc(free, scaled @ scaled) > _UNLIKELY:  # the chi-squared test
        return None
    return (
        f"The residuals are {np.sqrt(scaled @ scaled / free):.3g} times the given errors. So the model lacks "
        "something, or those errors are too small, and then so are the standard errors."
    )
