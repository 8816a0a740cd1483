"""Refuse an equilibrium that the solver could not hold.

At each node, an instant reaction takes the equation of one species that is free there, so neither well mixed nor held.
If none is left at any node, it would tie a well-mixed species to another one or to a Dirichlet value.
"""

import numpy as np
from numpy.linalg import matrix_rank
from numpy.typing import NDArray

from ..chemistry.stoichiometry import changes
from ..problem import Problem
from .conditions import Conditions


def require_free_species(problem: Problem, conditions: Conditions) -> None:
    """Raise a ValueError if an instant reaction finds no such species. It is collective."""
    nets = problem.network.net_reactions
    if not (problem.well_mixed.any() and (instant := [index for index, net in enumerate(nets) if net.instant])):
        return
    columns = [changes(nets[index].reactants, nets[index].products) for index in instant]
    sigma = np.array([[column.get(name, 0) for column in columns] for name in problem.species], float)
    flags = np.array([*(problem.sites[index].present for index in instant), *conditions.fixed.values()])
    kinds = np.unique(np.vstack(problem.space.comm.allgather(np.unique(flags.T, axis=0))), axis=0)  # of nodes

    def is_lost(own: int, kind: NDArray[np.bool_]) -> bool:
        held = np.zeros(len(sigma), bool)
        held[list(conditions.fixed)] = kind[len(instant) :]
        others = kind[: len(instant)] & (np.arange(len(instant)) != own)
        with_baths, without = (_is_new(sigma[rows], own, others) for rows in (~held, ~held & ~problem.well_mixed))
        return with_baths and not without

    for own, index in reversed(list(enumerate(instant))):
        if len(here := kinds[kinds[:, own]]) and all(is_lost(own, kind) for kind in here):
            raise ValueError(
                f"{nets[index].equation!r} cannot be instant, as Dirichlet values or other equilibria leave it no "
                "species to change but well-mixed ones. Give it a kf and a kr."
            )


def _is_new(sigma: NDArray, own: int, others: NDArray[np.bool_]) -> bool:
    """Whether one column is no combination of the ``others``."""
    if not sigma[:, own].any() or not others.any():
        return bool(sigma[:, own].any())
    return bool(matrix_rank(np.c_[sigma[:, others], sigma[:, own]]) > matrix_rank(sigma[:, others]))
