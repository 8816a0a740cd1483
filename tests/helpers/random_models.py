"""Random, ordinary models in random units, each with a solution by finite volumes and SciPy on the same grid.

A model is drawn with numbers of order one, and SciPy solves it like that. Its functions take a namespace ``m``, which
is NumPy's or UFL's. T is a temperature with a unit of its own, and all other species share one.
"""

import math
from types import SimpleNamespace

import firedrake as fd
import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import exprel

from fe_rdsplit import Dirichlet, Flux, Outflow, Problem, Reaction, Robin, concentration, name_tags
from fe_rdsplit.discrete.series import Series

NUMPY = SimpleNamespace(exp=np.exp, sin=np.sin, min=np.minimum, max=np.maximum, where=np.where)
NUMPY.power = lambda c, p: c * (abs(c) + 1e-9) ** (p - 1)
UFL = SimpleNamespace(exp=fd.exp, sin=fd.sin, min=fd.min_value, max=fd.max_value, where=fd.conditional, power=pow)
# Cells in x and y. The planes have enough unknowns for multigrid.
KINDS = {"line": (24, 0), "flow": (24, 0), "membrane": (24, 0), "plane": (40, 6), "membrane in a plane": (40, 6)}
TERMS = ("capacity", "bath", "equilibrium", "table", "potential")
FAST = 1e7  # SciPy takes an equilibrium as a reaction, and a capacity of zero as one that is so many times smaller


def _fitted(u, energy):
    """Return Scharfetter and Gummel's differences along the first axis, for a drift in this potential."""
    rise = np.diff(energy, axis=0)
    return u[:-1] / exprel(rise) - u[1:] / exprel(-rise)


class Model:
    """A enters on the left, decays, and turns into C. It may bind to a membrane as R, and leave that as E.

    With more ``terms``, it may also have a capacity, a bath G beside the left wall, and a potential P that A makes.
    """

    def __init__(self, seed, terms=()):
        self.rng, self.words = np.random.default_rng(seed), [kind := list(KINDS)[seed % len(KINDS)]]
        (nx, ny), self.membrane = KINDS[kind], "membrane" in kind
        self.x = np.linspace(0, 1, nx + 1) ** self.pick({"even": 1, "graded": 2})
        self.y, self.wall = np.linspace(0, 1, ny + 1), nx * 3 // 4
        amount, heat = self.pick({"plain": (1, 1), "atoms": (1e25, 300), "moles": (1e-12, 300), "cells": (1e3, 1e-6)})
        self.length, self.time = (1, 1) if amount == 1 else (self.log(1e-6, 1), self.log(1e-3, 1e6))
        bump, d = self.pick({"empty": 0, "a bump": 1}), self.log(0.02, 5)
        self.speed = d * self.log(0.1, 20) * (kind == "flow")
        self.initial = {
            "A": lambda m, x, y: bump * (0.2 + m.exp(-10 * x**2 - 3 * y**2)),
            "B": lambda m, x, y: 1 + y,
            "C": lambda m, x, y: 0,
            "T": lambda m, x, y: 1 + x**2,
        }
        nonlinear = {"D(A)": lambda c: d * (0.1 + c["A"]), "D(T)": lambda c: d * c["T"]}
        self.diffusivity = {
            "A": self.pick({"constant D": lambda c: d} | ({} if self.speed else nonlinear)),
            "B": self.pick({"B is immobile": lambda c: 0, "B moves": lambda c: 0.05}),
            "C": lambda c: 0,
            "T": lambda c: 0.2,
        }
        loss = self.log(0.05, 1)
        self.reactions, self.on_wall = [self._kinetics(), ("A -> 0", lambda m, c: loss * c["A"])], []
        if self.membrane:
            k = self.log(1, 1e4)
            self.initial |= dict.fromkeys("RE", lambda m, x, y: 0)
            self.diffusivity |= {"R": lambda c: 0.1, "E": lambda c: 0.3}
            self.on_wall = [("A -> R", lambda m, c: k * (c["A"] - c["R"])), ("R -> E", lambda m, c: c["R"] - c["E"])]
        self.unit = dict.fromkeys(self.initial, amount) | {"T": heat}
        self.unit |= {"R": amount * self.length} if self.membrane else {}
        self._forcing()
        self._add(terms, d)

    def _add(self, terms, d):
        self.terms = terms = [term for term in terms if not (self.speed and term in ("table", "potential"))]
        self.words += terms
        self.capacity = {"A": self.log(0.1, 10), "C": self.log(0.1, 10)} if "capacity" in terms else {}
        self.volume, self.transfer, self.charge = self.log(0.1, 10), self.log(0.1, 1e3), self.rng.uniform(-0.5, 1)
        if "equilibrium" in terms:
            K = self.log(0.1, 100)
            self.reactions[0] = ("A + B -> C", lambda m, c: K * c["A"] * c["B"] - c["T"] * c["C"])
        if "table" in terms:
            rows = Series(np.linspace(0, 2, 9), d * self.rng.uniform(0.5, 2, 9))
            self.diffusivity["A"] = lambda c: rows(c["A"])
        for name, term, start in (("G", "bath", 1), ("P", "potential", 0)):
            if term in terms:
                self.initial[name], self.unit[name] = lambda m, x, y, start=start: start, self.unit["A"]
                self.diffusivity[name] = lambda c, D=1 - start: D
        if "potential" in terms:
            self.reactions.append(("0 -> P", lambda m, c: c["A"] / (1 + c["A"]) - c["P"]))
            self.capacity["P"] = 0

    def pick(self, options):
        self.words.append(name := list(options)[self.rng.integers(len(options))])
        return options[name]

    def log(self, low, high):
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))

    def _kinetics(self):
        k, a, p = self.log(1, 1e5), self.rng.uniform(0.1, 0.8), self.rng.uniform(0.5, 0.9)
        laws = {
            "binding": ("A + B -> C", lambda m, c: k * (c["A"] * c["B"] - a * c["C"])),
            "Arrhenius": ("A + B -> C", lambda m, c: k * (c["A"] * c["B"] - m.exp(8 - 12 / c["T"]) * c["C"])),
            "Michaelis-Menten": ("A -> C", lambda m, c: 2 * c["A"] / (a / 10 + c["A"]) - c["C"]),
            "Hill": ("A -> C", lambda m, c: 3 * c["A"] ** 4 / (a**4 + c["A"] ** 4) - c["C"]),
            "Freundlich": ("A -> C", lambda m, c: k**0.5 * (m.power(c["A"], p) - c["C"])),
            "corners": ("A -> C", lambda m, c: 5 * m.max(c["A"] - a / 4, 0) + m.min(c["A"], a) - c["C"]),
        }
        return self.pick(laws)

    def _forcing(self):
        start, width, count = self.rng.uniform(0.1, 0.7), self.log(0.005, 0.1), int(self.rng.integers(3, 9))
        self.entry = self.pick({kind: kind for kind in ("source", "beam", "flux", "value", "ambient")})
        self.beam = lambda m, x, t: m.exp(-(((x - (t - start) / width) / 0.2) ** 2)) / width
        shapes = {
            "steady": lambda m, t: 1 + 0 * t,
            "ramp and hold": lambda m, t: m.min(t / start, 1),
            "late ramp": lambda m, t: 3 * m.max(t - start, 0),
            "window": lambda m, t: m.where(t > start, 1, 0) * m.where(t < start + width, 0.1 / width, 0),
            "pulse": lambda m, t: 0.1 * m.exp(-(((t - start) / width) ** 2)) / width,
            "days": lambda m, t: m.max(m.sin(2 * math.pi * count * t), 0),
            "waves": lambda m, t: 1 + m.sin(2 * math.pi * count * t),
        }
        self.shape, self.callable, self.width = self.pick(shapes), self.pick({"UFL": False, "callable": True}), width

    def _weights(self, name):
        """Return which cells along x a species lives in, and the width of its share of each column of nodes."""
        cells, left = np.ones(len(self.x) - 1), np.arange(len(self.x) - 1) < self.wall
        if self.membrane and name not in "TG":
            cells = {"E": ~left, "R": 0 * cells}.get(name, left)
        widths = np.convolve(cells * np.diff(self.x), [0.5, 0.5])
        return cells, np.eye(len(self.x))[self.wall] if name == "R" else widths

    def _slope(self):
        """Return the right-hand side, and the function that makes arrays over x and y of its argument."""
        names, hx, hy = list(self.initial), np.diff(self.x)[:, None], np.diff(self.y)
        heights = np.convolve(hy, [0.5, 0.5]) if len(hy) else np.ones(1)
        cells, widths = ({name: self._weights(name)[k][:, None] for name in names} for k in (0, 1))
        mass = {name: widths[name] * heights for name in names}
        stored = {name: mass[name] * (self.capacity.get(name, 1) or 1 / FAST) for name in names}
        sites = [(self.reactions, mass["A"]), (self.on_wall, mass.get("R"))]
        reactions = [[Reaction(equation, 1), rate, site] for listed, site in sites for equation, rate in listed]
        reactions[0][2] = reactions[0][2] * (FAST if "equilibrium" in self.terms else 1)

        def fields(t, flat):
            c = dict(zip(names, np.moveaxis(flat.reshape(len(self.x), len(self.y), -1), 2, 0).copy(), strict=True))
            if self.entry == "value":
                c["A"][0] = self.shape(NUMPY, t)
            if "G" in c:  # its one value is that of the first node
                c["G"][:] = c["G"][0, 0]
            return c

        def transport(name, c):
            u, D = c[name], self.diffusivity[name](c) + 0 * c[name]
            energy = self.charge * c["P"] if name == "A" and "P" in c else 0 * u
            along = (D[1:] + D[:-1]) / 2 * _fitted(u, energy) / hx
            if name == "A" and self.speed:  # Scharfetter and Gummel's flux
                along = self.speed * (u[:-1] - np.diff(u, axis=0) / np.expm1(self.speed * hx / D[1:]))
            across = (D[:, 1:] + D[:, :-1]) / 2 * _fitted(u.T, energy.T).T / hy * widths[name]
            along = along * cells[name] * heights
            return -np.diff(along, axis=0, prepend=0, append=0) - np.diff(across, prepend=0, append=0)

        def slope(t, flat):
            c = fields(t, flat)
            gain = {name: transport(name, c) for name in names}
            for reaction, rate, site in reactions:
                amount = site * rate(NUMPY, c)
                for name in reaction.reactants | reaction.products:
                    gain[name] += (reaction.products.get(name, 0) - reaction.reactants.get(name, 0)) * amount
            gain["A"][-1] -= self.speed * c["A"][-1]
            if "G" in c:
                gain["A"][0] += (uptake := heights * self.transfer * (c["G"][0] - c["A"][0]))
                gain["G"][0, 0] = -uptake.sum() * stored["G"][0, 0] / self.volume
            drive = self.beam(NUMPY, self.x[:, None], t) if self.entry == "beam" else self.shape(NUMPY, t)
            if self.entry in ("source", "beam"):
                gain["A"] += drive * mass["A"]
            elif self.entry == "value":
                gain["A"][0] = 0
            else:
                gain["A"][0] += heights * (drive - (self.entry == "ambient") * c["A"][0])
            return np.stack([gain[name] / np.where(mass[name], stored[name], np.inf) for name in names], 2).ravel()

        return slope, fields

    def exact(self, steady):
        """Return each species at t = 1, or at rest with the forcing of that time, and its size."""
        (slope, fields), x, count = self._slope(), self.x[:, None], len(self.initial)
        start = [
            (f(NUMPY, x, self.y) + 0 * self.y) * (self._weights(s)[1][:, None] > 0) for s, f in self.initial.items()
        ]
        band = count * (len(self.y) + 1)
        options = {"rtol": 1e-5, "atol": 1e-8, "lband": band, "uband": band}
        options |= {} if steady else {"max_step": self.width / 3}
        path = solve_ivp(
            lambda t, flat: slope(1.0 if steady else t, flat),
            (0, 1e4 if steady else 1),
            np.stack(start, 2).ravel(),
            "LSODA",
            **options,
        )
        assert path.success
        final, peaks = fields(1.0, path.y[:, -1]), abs(path.y).max(axis=1).reshape(-1, count).max(axis=0)
        return final, {name: max(final[name].max(), peak / 10, 1e-6) for name, peak in zip(final, peaks, strict=True)}

    def _mesh(self):
        nx, ny = len(self.x) - 1, len(self.y) - 1
        mesh = fd.RectangleMesh(nx, ny, nx, ny, quadrilateral=True) if ny else fd.IntervalMesh(nx, nx)
        nodes = mesh.coordinates.dat.data_with_halos.reshape(-1, 1 + bool(ny))
        for column, grid in zip(nodes.T, (self.x, self.y), strict=False):
            column[:] = self.length * grid[np.rint(column).astype(int)]
        if self.membrane:
            x, wall = fd.SpatialCoordinate(mesh)[0], fd.Constant(self.length * self.x[self.wall])
            name_tags(mesh, regions={"in": x < wall, "out": x > wall}, boundaries={"wall": {"between": ["in", "out"]}})
        return mesh

    def problem(self):
        mesh, clock, unit, L, T = self._mesh(), fd.Constant(0), self.unit, self.length, self.time
        x, y, *_ = *(fd.SpatialCoordinate(mesh) / fd.Constant(L)), 0
        c = {name: concentration(name) / size for name, size in unit.items()}
        volume, area = unit["A"] / T, unit["A"] * L / T
        reactions = [Reaction(equation, rate=volume * rate(UFL, c)) for equation, rate in self.reactions]
        if "equilibrium" in self.terms:
            reactions[0] = Reaction(reactions[0].equation, rate=reactions[0].rate, instant=True)
        if "G" in c:
            reactions.append(Reaction("G -> A", rate=area * self.transfer * (c["G"] - c["A"]), on=1))
        reactions += [Reaction(equation, rate=area * rate(UFL, c)) for equation, rate in self.on_wall]

        def drive(scale):
            if self.callable:
                return lambda t: scale * float(self.shape(NUMPY, t / T))
            return scale * self.shape(UFL, clock / T)

        entries = {
            "flux": Flux("A", drive(area), on=1),
            "value": Dirichlet("A", drive(unit["A"]), on=1),
            "ambient": Robin("A", L / T, drive(unit["A"]), on=1),
        }
        more = {"bcs": [entries[self.entry]] if self.entry in entries else [], "time": clock}
        if self.entry not in entries:
            source = volume * self.beam(UFL, x, clock / T) if self.entry == "beam" else drive(volume)
            reactions.append(Reaction("0 -> A", source))
        if self.speed:
            more |= {"velocity": {"A": self.speed * L / T}, "bcs": [*more["bcs"], Outflow("A", on=2)]}
        if self.membrane:
            more |= {"inside": dict.fromkeys({*"ABCP"} & {*c}, "in") | {"E": "out"}, "on": {"R": "wall"}}
        more |= {"capacity": self.capacity, "potential": {"A": self.charge * c["P"]} if "P" in c else None}
        more["well_mixed"] = {"G": self.volume * L**mesh.geometric_dimension} if "G" in c else None
        diffusivity = {name: L**2 / T * D(c) for name, D in self.diffusivity.items()}
        initial = {name: unit[name] * start(UFL, x, y) for name, start in self.initial.items()}
        return Problem(mesh, reactions, diffusivity, initial, **more)

    def errors(self, stepper, steady=False):
        """Return how far this rank's values are from SciPy's, as a share of each species' size."""
        (exact, size), points = self.exact(steady), stepper.problem.space.points / self.length
        i, j, *_ = (
            *(abs(p[:, None] - grid).argmin(axis=1) for p, grid in zip(points.T, (self.x, self.y), strict=False)),
            0,
        )
        return {
            name: abs(function.dat.data_ro / self.unit[name] - exact[name][i, j]).max(initial=0) / size[name]
            for name, function in stepper.concentrations.items()
        }
