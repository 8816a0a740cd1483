"""Checkpoints, format 1: a NumPy archive of the state's arrays and a JSON header. Nothing is pickled."""

import hashlib
import json
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import FixedIndex, MultiIndex, Product, ScalarValue, Sum
from ufl.corealg.traversal import unique_post_traversal

from ...discrete.coefficient import Coefficient
from ...chemistry.equation import format_sum
from ...support.parallel import global_sum, on_root
from ...discrete.state import State
from ...stepper import StrangStepper
from ..files import replacing
from .gather import Gatherer

FORMAT = 1


class Checkpoint:
    """Saves and restores one stepper, on any number of ranks. Make it before the first step."""

    def __init__(self, path: Path, stepper: StrangStepper, gatherer: Gatherer) -> None:
        self._path, self._stepper, self._gatherer = path, stepper, gatherer
        problem, self._comm = stepper.problem, stepper.problem.space.comm
        steps = [
            f"{format_sum(dict(sorted(a.items())))} -> {format_sum(dict(sorted(b.items())))}, k = {_describe(rate)}"
            for c, rates in zip(problem.network.channels, problem.rates, strict=True)
            for (a, b), direction in zip(((c.reactants, c.products), (c.products, c.reactants)), rates, strict=True)
            for rate in direction
        ]
        self.identity = {
            "species": list(problem.species),
            "network": sorted(steps),
            "mesh": gatherer.checksum,
        }

    def save(self, progress: dict[str, Any]) -> None:
        """Replace the file in one step. ``progress`` is the caller's, and `load` returns it."""
        stepper, state = self._stepper, self._stepper.state
        header: dict[str, Any] = {
            "format": FORMAT,
            "t": stepper.t,
            "dt": stepper.dt and float(stepper.dt),
            "progress": progress,
        }
        header |= {"statistics": asdict(stepper.statistics), **self.identity}
        arrays = {**vars(state), "values": self._gatherer.gather(state.values), "header": json.dumps(header)}

        def write() -> None:
            with replacing(self._path) as partial, partial.open("wb") as stream:
                np.savez(stream, **arrays)

        on_root(self._comm, write)

    def load(self) -> dict[str, Any]:
        """Restore the stepper, or raise a ValueError if the file is broken or belongs to another model."""
        whole = []

        def read() -> tuple[dict[str, Any], State]:
            header, state = self._read()
            whole.append(state.values)
            return header, replace(state, values=np.empty(0))

        header, state = on_root(self._comm, read)
        stepper = self._stepper
        stepper.state = replace(state, values=self._gatherer.scatter(whole[0] if whole else None))
        stepper.t = header["t"]
        if stepper.adaptive:
            stepper.dt = header["dt"]
        vars(stepper.statistics).update(header["statistics"])
        return header["progress"]

    def _read(self) -> tuple[dict[str, Any], State]:
        try:
            with np.load(self._path, allow_pickle=False) as archive:
                header = json.loads(archive["header"].item())
                known = header["format"] == FORMAT
                state = State(**{field.name: archive[field.name] for field in fields(State)}) if known else None
        except Exception as error:  # a damaged archive fails in many ways
            raise ValueError(
                f"The checkpoint '{self._path}' is cut short or damaged ({type(error).__name__}). "
                "Restore a copy, or start again with --overwrite."
            ) from None
        if state is None:
            raise ValueError(
                f"The checkpoint '{self._path}' has format {header['format']}, and this version reads "
                f"format {FORMAT}. Update fe_rdsplit."
            )
        for what, now in self.identity.items():
            if header[what] != now:
                changes = "" if what == "mesh" else "; ".join(sorted(set(header[what]) ^ set(now))[:4])
                raise ValueError(
                    f"Cannot resume from '{self._path}', as the {what} changed{f' ({changes})' * bool(changes)}. "
                    "Undo that, or run into another folder."
                )
        if len(state.crossed) != len(self._stepper.problem.bcs):
            raise ValueError(f"Cannot resume from '{self._path}', as boundary conditions were added or removed.")
        return header, state


def _describe(rate: Coefficient) -> str:
    """Return a rate's value, or a checksum of its expression that is the same in any process."""
    texts: dict[Any, str] = {}
    for node in unique_post_traversal(rate.expression):
        if node is rate.time:
            text = "t"
        elif isinstance(node, fd.Constant | ScalarValue):
            text = " ".join(f"{x:.14g}" for x in (node.values() if isinstance(node, fd.Constant) else [float(node)]))
        elif isinstance(node, fd.Function):
            text = f"field of sum {global_sum(rate.space.comm, node.dat.data_ro.sum()):.8g}"
        elif isinstance(node, MultiIndex):
            text = str([int(index) for index in node if isinstance(index, FixedIndex)])
        else:
            operands = [texts[operand] for operand in node.ufl_operands]
            whole = str([type(node).__name__, sorted(operands) if isinstance(node, Sum | Product) else operands])
            text = f"expression {hashlib.sha256(whole.encode()).hexdigest()[:12]}"
        texts[node] = text
    return texts[rate.expression]
