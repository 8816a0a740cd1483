"""Rivals that take the discretised equations as arrays: SciPy's BDF, CVODE and a stabilised explicit method."""

import math
from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
from problems import Case, initial
from rivals import Rival, dx, nodes, production
from scipy import integrate, sparse
from scipy.linalg.blas import daxpy


class SciPy(Rival):
    """Its BDF of variable order with the exact, sparse Jacobian, by finite volumes on a line with fluxes at 0."""

    def __init__(self, case: Case, mesh: Any, effort: int, options: dict) -> None:
        import sympy

        x = nodes(mesh)[:, 0]
        self.end, self.ranks, n, h = case.end, x.argsort().argsort(), len(x), case.spacing
        start = case.initial(np.sort(x), np)
        self.start = np.concatenate([np.broadcast_to(c, n) for c in start.values()])
        self.tolerances = {"rtol": min(1 / effort, 0.5), "atol": options["floor"] / effort}
        volumes, difference = np.r_[h / 2, [h] * (n - 2), h / 2], sparse.eye(n - 1, n, 1) - sparse.eye(n - 1, n)
        laplacian = sparse.diags(-1 / (h * volumes)) @ difference.T @ difference
        self.diffusion = sparse.block_diag([case.diffusivity[name] * laplacian for name in start], "csc")
        self.inflow = np.zeros(len(self.start))
        for name, inflow, _ in case.fluxes:
            self.inflow[n * list(start).index(name)] += inflow / volumes[0]
        c = {name: sympy.Symbol(name) for name in start}
        made = sympy.Matrix(list(production(case, c).values()))
        slopes = made.jacobian(list(c.values()))
        self.made, self.slopes = (sympy.lambdify(list(c.values()), list(terms), cse=True) for terms in (made, slopes))
        rows, columns, node = np.indices((len(c), len(c), n)).reshape(3, -1)
        self.entries = n * rows + node, n * columns + node

    def function(self, t: float, y: np.ndarray) -> np.ndarray:
        return self.diffusion @ y + self.inflow + np.concatenate(self.made(*y.reshape(-1, len(self.ranks))))

    def jacobian(self, t: float, y: np.ndarray) -> Any:
        c = y.reshape(-1, len(self.ranks))
        slopes = np.concatenate(np.broadcast_arrays(*self.slopes(*c), c[0])[:-1])
        return self.diffusion + sparse.csc_matrix((slopes, self.entries))

    def reset(self) -> None:
        self.solver = integrate.BDF(self.function, 0, self.start, self.end, jac=self.jacobian, **self.tolerances)

    def steps(self) -> Iterator[None]:
        while self.solver.t < self.end:
            yield self.solver.step()

    def values(self) -> np.ndarray:
        return self.solver.y.reshape(-1, len(self.ranks))[:, self.ranks]


class CVODE(SciPy):
    """Its BDF with a banded solver, on the same line. The species of a node are neighbours in the vector."""

    def __init__(self, case: Case, mesh: Any, effort: int, options: dict) -> None:
        super().__init__(case, mesh, effort, options)
        self.species = len(case.diffusivity)
        order = np.arange(len(self.start)).reshape(self.species, -1).T.ravel()
        self.start, self.inflow, self.diffusion = (
            self.start[order],
            self.inflow[order],
            self.diffusion[order][:, order].tocsr(),
        )
        self.dense, self.exact = self.diffusion.toarray(), options["exact"]
        rows, columns, node = np.indices((self.species, self.species, len(self.ranks))).reshape(3, -1)
        self.entries = self.species * node + rows, self.species * node + columns

    def rates(self, t: float, y: np.ndarray, out: np.ndarray) -> None:
        np.add(self.diffusion @ y, self.inflow, out=out)
        for row, made in enumerate(self.made(*y.reshape(-1, self.species).T)):
            out[row :: self.species] += made

    def slopes_of(self, t: float, y: np.ndarray, rates: np.ndarray, out: np.ndarray) -> None:
        c = y.reshape(-1, self.species).T
        out[:] = self.dense
        out[self.entries] += np.concatenate(np.broadcast_arrays(*self.slopes(*c), c[0])[:-1])

    def reset(self) -> None:
        from sksundae.cvode import CVODE

        band = {"linsolver": "band", "lband": self.species, "uband": self.species, "max_num_steps": 100_000}
        self.solver = CVODE(self.rates, jacfn=self.slopes_of if self.exact else None, **band, **self.tolerances)
        self.solver.init_step(0, self.start)

    def steps(self) -> Iterator[None]:
        """All steps are one call, as a return to Python after each would slow it."""
        self.y = self.solver.step(self.end).y
        yield

    def values(self) -> np.ndarray:
        return self.y.reshape(-1, self.species).T[:, self.ranks]


class RKC(Rival):
    """The Runge-Kutta-Chebyshev method of order two, with its usual choice of the step and of the stages.

    See Sommeijer, Shampine and Verwer, J. Comput. Appl. Math. 88 (1998). It takes constant diffusivities.
    """

    def __init__(self, case: Case, mesh: Any, effort: int, options: dict) -> None:
        space = fd.FunctionSpace(mesh, "CG", 1)
        u, v = fd.TrialFunction(space), fd.TestFunction(space)
        stiffness = fd.assemble(fd.inner(fd.grad(u), fd.grad(v)) * dx, mat_type="aij").petscmat
        inverse = sparse.diags_array(-1 / fd.assemble(v * dx).dat.data_ro)
        laplacian = sparse.csr_array(inverse @ sparse.csr_array(stiffness.getValuesCSR()[::-1]))
        laplacian.eliminate_zeros()
        self.matrices = [D * laplacian for D in case.diffusivity.values()]
        self.case, self.tolerance, self.floor = case, min(1 / effort, 0.1), options["floor"]
        self.start = np.array([fd.Function(space).interpolate(c).dat.data_ro for c in initial(case, mesh).values()])
        # The margin, which is a fifth in the method's own estimate, covers the mild reactions too.
        largest = abs(sparse.linalg.eigs(laplacian, 1, tol=1e-2, return_eigenvectors=False)[0])
        self.radius = options["margin"] * largest * max(case.diffusivity.values())

    def rates(self, y: np.ndarray) -> np.ndarray:
        result = np.empty_like(y)
        made = production(self.case, dict(zip(self.case.diffusivity, y, strict=True))).values()
        for matrix, c, own, out in zip(self.matrices, y, made, result, strict=True):
            np.add(matrix @ c, own, out=out)
        return result

    def reset(self) -> None:
        self.y = self.start

    def stages(self, y: np.ndarray, f: np.ndarray, step: float) -> np.ndarray:
        count = 1 + int(math.sqrt(1 + 1.54 * step * self.radius))
        w0 = 1 + 2 / 13 / count**2
        T, dT, d2T = [1, w0], [0, 1], [0, 0]  # Chebyshev's polynomials at w0, with two derivatives
        for _ in range(2, count + 1):
            d2T.append(4 * dT[-1] + 2 * w0 * d2T[-1] - d2T[-2])
            dT.append(2 * T[-1] + 2 * w0 * dT[-1] - dT[-2])
            T.append(2 * w0 * T[-1] - T[-2])
        w1, b = dT[-1] / d2T[-1], [d2T[max(j, 2)] / dT[max(j, 2)] ** 2 for j in range(count + 1)]
        before, last = y, y + b[1] * w1 * step * f
        for j in range(2, count + 1):
            mu, nu, pace = 2 * w0 * b[j] / b[j - 1], -b[j] / b[j - 2], 2 * w1 * b[j] / b[j - 1] * step
            new = self.rates(last)
            new *= pace
            for weight, term in ((mu, last), (nu, before), (1 - mu - nu, y), (-pace * (1 - b[j - 1] * T[j - 1]), f)):
                daxpy(term.ravel(), new.ravel(), a=weight)
            before, last = last, new
        return last

    def steps(self) -> Iterator[None]:
        left, f = self.case.end, self.rates(self.y)
        step = min(0.1 * self.tolerance**0.5 * abs(self.y).max() / abs(f).max(), left)
        while left > 0:
            step = left if 1.1 * step > left else step
            following = self.rates(y := self.stages(self.y, f, step))
            gap = (0.8 * (self.y - y) + 0.4 * step * (f + following)) / (self.floor + np.maximum(abs(y), abs(self.y)))
            if (error := np.sqrt(np.mean(gap**2)) / self.tolerance) <= 1:
                self.y, f, left = y, following, left - step
                yield
            step *= min(max(0.8 * error ** (-1 / 3), 0.1), 10) if np.isfinite(error) else 0.1

    def values(self) -> np.ndarray:
        return self.y
