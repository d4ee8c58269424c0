"""The study `siwihr_square` by finite volumes. Each function returns one that solves it afresh."""

import numpy as np

from peers import siwihr


def baseline_with_pypde(cells):
    """Total I at the end, by RK4 with the longest stable step and a hand-written right side."""
    import numba
    import pde

    grid = pde.CartesianGrid([(0, siwihr.SIDE)] * 2, cells)
    laplace = grid.make_operator("laplace", bc="auto_periodic_neumann", backend="numba")
    reactions, diffusion = numba.njit(siwihr.reactions), siwihr.DIFFUSION

    @numba.njit
    def rates(y, t):
        change = np.empty_like(y)
        for k in range(5):
            change[k] = laplace(y[k])
        for i in range(cells):
            for j in range(cells):
                local = reactions(y[0, i, j], y[1, i, j], y[2, i, j], y[3, i, j], y[4, i, j], 0.0)
                for k in range(5):
                    change[k, i, j] = diffusion[k] * change[k, i, j] + local[k]
        return change

    class Epidemic(pde.PDEBase):
        def evolution_rate(self, state, t=0):
            change = state.copy()
            change.data = rates(state.data, t)
            return change

        def make_evolution_rate(self, state, backend):
            return rates

    start = pde.FieldCollection([pde.ScalarField(grid, v) for v in siwihr.initial_square(cells)])
    solver = pde.solvers.RungeKuttaSolver(Epidemic(), backend="numba", adaptive=False)
    stepper = solver.make_stepper(start, siwihr.END / siwihr.stable_steps(cells))

    def solve():
        state = start.copy()
        stepper(state, 0, siwihr.END)
        return state[2].integral

    return solve


def optimum_with_jax(cells):
    """The least J, with daily controls scaled to L², compiled gradients and L-BFGS-B."""
    import jax
    import jax.numpy as jnp
    from scipy.optimize import Bounds, minimize

    jax.config.update("jax_enable_x64", True)
    days, size = siwihr.END, siwihr.SIDE / cells
    steps = siwihr.stable_steps(cells, days) // days
    dt, scale = 1 / steps, np.sqrt(siwihr.W3) * size
    diffusion = siwihr.DIFFUSION[:, None, None] / size**2

    def rates(y, u):
        p = jnp.pad(y, ((0, 0), (1, 1), (1, 1)), mode="edge")
        around = p[:, 2:, 1:-1] + p[:, :-2, 1:-1] + p[:, 1:-1, 2:] + p[:, 1:-1, :-2]
        return diffusion * (around - 4 * y) + jnp.stack(siwihr.reactions(*y, u))

    def step(y, u):
        a = rates(y, u)
        b = rates(y + dt / 2 * a, u)
        c = rates(y + dt / 2 * b, u)
        d = rates(y + dt * c, u)
        mean = y + dt / 6 * (a + b + c)
        return y + dt / 6 * (a + 2 * (b + c) + d), dt * size**2 * mean[1:3].sum()

    @jax.jit
    @jax.value_and_grad
    def objective(scaled):
        plan = jnp.repeat(scaled.reshape(days, cells, cells) / scale, steps, axis=0)
        return jax.lax.scan(step, siwihr.initial_square(cells), plan)[1].sum() + scaled @ scaled / 2

    def solve():
        return minimize(
            lambda scaled: tuple(map(np.asarray, objective(scaled))),
            np.zeros(days * cells**2),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(0, scale),
            options={"ftol": 1e-5},
        ).fun

    return solve
