"""SBML files, which the tests write with libsbml."""

import libsbml
import pytest

from fe_rdsplit import read_sbml


def document(law="V * (k * A * B - 3 * C)", level=(3, 2), reactants=(("A", 1), ("B", 1))):
    """A + B <=> C in a volume of 2, from the concentrations 1, 2 and 0, with k = 5."""
    sbml = libsbml.SBMLDocument(*level)
    model = sbml.createModel()
    compartment = model.createCompartment()
    compartment.initDefaults()
    compartment.setId("V")
    compartment.setSize(2)
    for name, amount in (("A", 2), ("B", 4), ("C", 0)):
        species = model.createSpecies()
        species.initDefaults()
        species.setId(name)
        species.setCompartment("V")
        species.setInitialAmount(amount)
    parameter = model.createParameter()
    parameter.setId("k")
    parameter.setValue(5)
    parameter.setConstant(True)
    function = model.createFunctionDefinition()
    function.setId("product")
    function.setMath(libsbml.parseL3Formula("lambda(B, k, B * k)"))
    reaction = model.createReaction()
    reaction.initDefaults()
    reaction.setId("binding")
    for create, side in ((reaction.createReactant, reactants), (reaction.createProduct, [("C", 1)])):
        for name, count in side:
            reference = create()
            reference.setSpecies(name)
            reference.setStoichiometry(count)
            reference.setConstant(True)
    reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
    return sbml


def read(folder, sbml, encoding="utf-8"):
    text = sbml if isinstance(sbml, str) else libsbml.writeSBMLToString(sbml)
    (folder / "modèle 1.XML").write_bytes(text.encode(encoding))
    return read_sbml(folder / "modèle 1.XML")


def reactions(model):
    return [(r.equation, pytest.approx(r.kf), r.kr and pytest.approx(r.kr)) for r in model.network.reactions]


@pytest.mark.parametrize("level", [(2, 4), (3, 1), (3, 2)])
@pytest.mark.parametrize(
    "law",
    [
        "V * (k * A * B - 3 * C)",
        "-6 * C + product(A, B) * sqrt(100)",
        "10 * A * B * (1 - C / (A * B * k / 3))",
        "2.5 * ((A + B)^2 - (B - A)^2) - piecewise(6, k > 1, 0) * C",
    ],
)
def test_mass_action_however_it_is_written(folder, law, level):
    model = read(folder, document(law, level))
    assert reactions(model) == [("A + B <=> C", 5, 3)]
    assert (model.initial, model.volume) == ({"A": 1, "B": 2, "C": 0}, 2)


def test_local_parameters_assignments_boundary_species_and_amounts(folder):
    sbml = document("k * A * B")
    model = sbml.getModel()
    local = model.getReaction(0).getKineticLaw().createLocalParameter()
    local.setId("k")
    local.setValue(7)
    model.getSpecies("A").setHasOnlySubstanceUnits(True)
    model.getSpecies("B").setBoundaryCondition(True)
    for symbol, formula in (("C", "A + B"), ("B", "k + 1")):
        assignment = model.createInitialAssignment()
        assignment.setSymbol(symbol)
        assignment.setMath(libsbml.parseL3Formula(formula))
    result = read(folder, sbml)
    assert (result.initial, result.fixed) == ({"A": 1, "C": 8}, {"B": 6})
    assert reactions(result) == [("A -> C", 7 * 2 * 6 / 2, None)]


def test_a_modifier_becomes_a_catalyst(folder):
    assert reactions(read(folder, document("4 * A * B^2", reactants=[("A", 1)]))) == [("A + 2 B -> 2 B + C", 2, None)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_people_save_them(folder, encoding):
    text = libsbml.writeSBMLToString(document()).replace("<model", "<!-- µM -->\n<model").replace("\n", "\r\n")
    assert reactions(read(folder, text, encoding)) == [("A + B <=> C", 5, 3)]


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("A * B / (1 + A)", "A in a sum in a denominator is not mass action"),
        ("k * A", "not mass action: it uses up A \\+ B"),
        ("A^1.5 * B", "power of 1.5"),
        ("exp(A) * B", "function exp"),
        ("time * A * B", "depends on time"),
        ("delay(A, 1) * B", "delay"),
        ("q * A * B", "'q' has no value"),
        ("A * B / 0", "divides by zero"),
        ("(A + B + C)^1000", "more than"),
        ("binding * A * B", "recursion"),
    ],
)
def test_other_rate_laws_are_refused(folder, law, message):
    with pytest.raises(ValueError, match=f"reaction 'binding'.*{message}"):
        read(folder, document(law))


def test_other_features_are_refused_by_name(folder):
    def add_rule(model):
        rule = model.createRateRule()
        rule.setVariable("k")
        rule.setMath(libsbml.parseL3Formula("1"))

    changes = {
        "events": lambda model: model.createEvent().setUseValuesFromTriggerTime(True),
        r"rules \(k\)": add_rule,
        "several compartments": lambda model: model.getSpecies(0).setCompartment("W"),
        "conversion factors": lambda model: model.setConversionFactor("k"),
        "fractional": lambda model: model.getReaction(0).getProduct(0).setStoichiometry(0.5),
    }
    for message, change in changes.items():
        sbml = document()
        change(sbml.getModel())
        with pytest.raises(ValueError, match=message):
            read(folder, sbml)


def test_broken_files(folder):
    text = libsbml.writeSBMLToString(document())
    cases = {"is empty": "", "cut short": text[:900], "not valid SBML|no model": "<html/>", "nested": "<a>" * 9999}
    for message, content in cases.items():
        with pytest.raises(ValueError, match=message):
            read(folder, content)
