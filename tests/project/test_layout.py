"""Imports point one way, and public names stay where programs import them from."""

import ast
import re
from importlib import import_module

import pytest
from support import ROOT

import fe_rdsplit

PACKAGE = ROOT / "fe_rdsplit"
# Each part may import those on later lines only.
LAYERS = [
    "__init__ __main__",
    "cli",
    "arguments",
    "fit sweep",
    "plot progress simulation",
    "io/model",
    "io/data",
    "io/output",
    "io/mesh io/sbml",
    "io/__init__ io/files io/sheet",
    "stepper",
    "measures",
    "control",
    "methods",
    "system",
    "linalg",
    "problem",
    "species",
    "network boundary",
    "chemistry",
    "discrete",
    "tags errors",
    "symbolic",
    "support",
]
DEPTH = {part: depth for depth, line in enumerate(LAYERS) for part in line.split()}
SOURCES = sorted(PACKAGE.rglob("*.py"))
PRIVATE = (
    r"pyop2|firedrake\.assemble|get_assembler|cell_node_map|cell_set|cell_closure|dof_dset|sfBC|dat_version"
    r"|topology_dm|finat_element"
)


def part_of(names):
    return "/".join(names[: 2 if names[0] == "io" else 1])


def imports(file):
    """Yield the parts of the package that a file imports."""
    here = file.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = [*here[: len(here) + 1 - node.level], *(node.module.split(".") if node.module else [])]
            yield from (part_of([*module, alias.name]) for alias in node.names)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert "fe_rdsplit" not in ast.unparse(node)


def test_imports_point_down():
    for file in SOURCES:
        own = part_of(file.relative_to(PACKAGE).with_suffix("").parts)
        for other in imports(file):
            assert other == own or DEPTH[other] > DEPTH[own], f"{file} imports {other}"


def test_one_module_touches_the_private_parts_of_firedrake():
    assert [file.name for file in SOURCES if re.search(PRIVATE, file.read_text("utf-8"))] == ["internals.py"]


@pytest.mark.parametrize(
    ("module", "names"),
    {
        "boundary": "Dirichlet Flux Outflow PointSource Robin",
        "chemistry.symbols": "ceiling concentration floor",
        "errors": "StepError",
        "io.data": "read_field read_series",
        "io.mesh": "read_mesh",
        "io.model": "read_model",
        "io.sbml": "read_sbml",
        "network": "NoFreeEnergyError Reaction ReactionNetwork",
        "problem": "Problem",
        "progress": "Progress",
        "simulation": "simulate",
        "stepper": "StrangStepper",
        "tags": "name_tags",
    }.items(),
)
def test_released_import_paths(module, names):
    for name in names.split():
        assert getattr(import_module(f"fe_rdsplit.{module}"), name) is getattr(fe_rdsplit, name)
