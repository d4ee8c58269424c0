"""IMEX Euler with P1 elements and lumped mass. Each function returns `advance(state, steps)`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from peers.siwihr import reactions


def with_superlu(points, cells, diffusion, dt):
    import skfem
    from scipy import sparse
    from scipy.sparse.linalg import splu
    from skfem.models import laplace, unit_load

    basis = skfem.Basis(skfem.MeshTri(points.T.copy(), cells.T.copy()), skfem.ElementTriP1())
    stiffness, mass = laplace.assemble(basis), unit_load.assemble(basis)
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    factors = {
        d: splu((sparse.diags(mass) + dt * d * stiffness).tocsc(), diag_pivot_thresh=0, **options)
        for d in set(diffusion)
    }
    groups = [(factor, np.flatnonzero(np.equal(diffusion, d))) for d, factor in factors.items()]
    pool = ThreadPoolExecutor(len(groups))

    def advance(state, steps):
        for _ in range(steps):
            state = mass * (state + dt * np.array(reactions(*state)))
            solves = [pool.submit(factor.solve, state[rows].T) for factor, rows in groups]
            for (_, rows), solve in zip(groups, solves, strict=True):
                state[rows] = solve.result().T
        return state

    return advance


def ngsolve_space(points, cells):
    """P1 elements on this mesh, and the measure that lumps their mass."""
    import netgen.meshing
    import ngsolve as ng

    grid = netgen.meshing.Mesh(dim=2)
    grid.AddPoints(np.pad(points, ((0, 0), (0, 1))))
    grid.AddElements(dim=2, index=grid.AddRegion("land", dim=2), data=cells.astype("i4"), base=0)
    corners = ng.dx(intrules={ng.TRIG: ng.IntegrationRule([(0, 0), (1, 0), (0, 1)], [1 / 6] * 3)})
    return ng.H1(ng.Mesh(grid), order=1), corners


def with_ngsolve(points, cells, diffusion, dt):
    import ngsolve as ng

    space, corners = ngsolve_space(points, cells)
    u, v = space.TnT()
    with ng.TaskManager():
        mass = ng.LinearForm(v * ng.dx).Assemble().vec.FV().NumPy().copy()
        forms = {d: u * v * corners + dt * d * ng.grad(u) * ng.grad(v) * ng.dx for d in diffusion}
        matrices = {d: ng.BilinearForm(f, symmetric=True).Assemble() for d, f in forms.items()}
        inverses = {d: a.mat.Inverse(inverse="sparsecholesky") for d, a in matrices.items()}
    given, found = (ng.BaseVector(len(points)) for _ in range(2))

    def advance(state, steps):
        state = state.copy()
        with ng.TaskManager():
            for _ in range(steps):
                for values, rate, d in zip(state, reactions(*state), diffusion, strict=True):
                    np.multiply(mass, values + dt * rate, out=given.FV().NumPy())
                    inverses[d].Mult(given, found)
                    values[:] = found.FV().NumPy()
        return state

    return advance
