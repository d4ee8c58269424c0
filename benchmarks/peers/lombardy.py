"""The Lombardy model with NGSolve, which assembles its diffusion again at every step.

P1 elements with lumped mass, and Strang's splitting: RK4 for the reactions, and Crank-Nicolson with
an extrapolated coefficient. That is of second order for one assembly, and one solve of each
compartment.
"""

import numpy as np

from peers.euler_steps import ngsolve_space

BETA, ONSET, RECOVERY, DEATH = 0.5, 1 / 5, 1 / 8, 1 / 400
HEALTHY, ILL = 0.05, 0.01  # diffusion for each person living on a km²
LOCKDOWN, LEFT = 40, 0.4  # its day, and the share of contacts and movement that it leaves


def reactions(state, k):
    s, e, i, r, _ = state
    infection = BETA * k * s * np.clip(i / np.maximum(s + e + i + r, 1e-70), 0, 1)
    onset = ONSET * e
    return np.array(
        [-infection, infection - onset, onset - (RECOVERY + DEATH) * i, RECOVERY * i, DEATH * i]
    )


def react(state, k, dt):
    first = reactions(state, k)
    second = reactions(state + dt / 2 * first, k)
    third = reactions(state + dt / 2 * second, k)
    return state + dt / 6 * (first + 2 * (second + third) + reactions(state + dt * third, k))


def with_ngsolve(points, cells, *, direct):
    """Returns `run(state, end, steps)`. It solves by sparse Cholesky, or by conjugate gradients."""
    import ngsolve as ng

    space, corners = ngsolve_space(points, cells)
    (u, v), living = space.TnT(), ng.GridFunction(space)
    stiffness = ng.BilinearForm(space, symmetric=True)
    stiffness += living * ng.grad(u) * ng.grad(v) * ng.dx(bonus_intorder=0)
    with ng.TaskManager():
        lumped = ng.BilinearForm(u * v * corners, symmetric=True).Assemble().mat
    matrix, (given, found) = lumped.CreateMatrix(), (ng.BaseVector(len(points)) for _ in range(2))
    if direct:
        matrix.AsVector().data = lumped.AsVector()
        factor = matrix.Inverse(inverse="sparsecholesky")

    def spread(state, crowd, time):
        living.vec.FV().NumPy()[:] = np.maximum(crowd, 0)
        stiffness.Assemble()
        for rows, d in (((0, 1, 3), HEALTHY), ((2,), ILL)):
            matrix.AsVector().data = lumped.AsVector() + time * d / 2 * stiffness.mat.AsVector()
            if direct:
                factor.Update()  # keeps the ordering
            inverse = factor if direct else ng.CGSolver(matrix, matrix.CreateSmoother(), tol=1e-4)
            for row in rows:
                found.FV().NumPy()[:] = state[row]
                given.data = -time * d * (stiffness.mat * found)
                found.data += inverse * given
                state[row] = found.FV().NumPy()

    def run(state, end, steps):
        dt = end / steps
        with ng.TaskManager():
            for k, span in ((1, LOCKDOWN), (LEFT, end - LOCKDOWN)):
                before, count = state[:4].sum(axis=0), round(span / dt)
                for step in range(count):
                    state = react(state, k, dt if step else dt / 2)
                    now = state[:4].sum(axis=0)
                    spread(state, (3 * now - before) / 2, k * dt)
                    before = now
                state = react(state, k, dt / 2)
        return state

    return run
