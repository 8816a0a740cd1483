"""Check that the arguments of a `Problem` agree on its species."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from .boundary import BoundaryCondition
from .chemistry.stoichiometry import changes
from .discrete.coefficient import is_number
from .network import ReactionNetwork
from .support.checks import suggestion


def check_species(
    network: ReactionNetwork,
    bcs: Sequence[BoundaryCondition],
    diffusivity: Mapping[str, Any],
    initial: Mapping[str, Any],
    signed: list[Any],
    more: Mapping[str, Any],
) -> None:
    """Raise a ValueError for a species that is unknown or lacks a value. ``more`` has the other dictionaries."""
    for label, given in (("initial", initial), ("diffusivity", diffusivity)):
        if not isinstance(given, Mapping) or not initial or not all(isinstance(s, str) for s in given):
            raise ValueError(f"{label} must be a dictionary with an entry for each species' name.")
    for bc in bcs:
        if not isinstance(bc, BoundaryCondition):
            raise ValueError(f"bcs takes fe_rdsplit's Dirichlet, Flux, Robin, Outflow and PointSource, not {bc!r}.")
    mentions = [(s, "diffusivity") for s in diffusivity] + [(b.species, "bcs") for b in bcs]
    for label, given in more.items():
        if not isinstance(given, Mapping):
            raise ValueError(f"{label} must be a dictionary with an entry for each species that has one.")
        mentions += [(s, label) for s in given]
    if not all(isinstance(name, str) for name in signed):
        raise ValueError(f"signed must be a list of species' names, such as ['V'], not {signed!r}.")
    reacting = [(s, repr(r.equation)) for r in network.reactions for s in r.species]
    for name, where in mentions + reacting + [(s, "signed") for s in signed]:
        check_known(name, where, initial)
    _check_well_mixed(well_mixed := more.get("well_mixed", {}), mentions, diffusivity, network)
    for name in initial:
        if name not in diffusivity and name not in well_mixed:
            raise ValueError(f"The species {name!r} has no diffusivity. Give 0 if it is immobile.")


def _check_well_mixed(
    well_mixed: Collection[str],
    mentions: list[tuple[str, str]],
    diffusivity: Mapping[str, Any],
    network: ReactionNetwork,
) -> None:
    for name, where in mentions:
        if name not in well_mixed or where == "well_mixed":
            continue
        if where == "bcs":
            raise ValueError(
                f"{name} is well mixed, so it takes no boundary condition or point source. For what enters or leaves "
                "it, give a Reaction."
            )
        if not (where == "diffusivity" and is_number(diffusivity[name]) and diffusivity[name] == 0):
            raise ValueError(f"{name} is well mixed, so it has just one value and a volume. Leave out its {where!r}.")
    for reaction in network.reactions:
        if reaction.instant and all(name in well_mixed for name in changes(reaction.reactants, reaction.products)):
            raise ValueError(
                f"{reaction.equation!r} cannot be instant, as it changes no species but well-mixed ones. Give it a kf "
                "and a kr."
            )


def check_known(name: str, where: str, species: Collection[str]) -> None:
    """Raise a ValueError unless a name is one of the ``species``."""
    if name not in species:
        raise ValueError(
            f"The species {name!r} in {where} is unknown, as it has no initial value."
            f"{suggestion(name, species)} The species are: {', '.join(species)}."
        )
