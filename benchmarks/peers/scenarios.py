"""Many well-mixed SEIR epidemics at once, by SciPy for reference and by diffrax."""

import numpy as np

END, SIGMA, START = 160, 0.2, (999_900.0, 0.0, 100.0, 0.0)
BETAS, GAMMAS = np.linspace(0.25, 0.6, 40), np.linspace(0.08, 0.2, 25)
RATES = np.array(np.meshgrid(BETAS, GAMMAS, indexing="ij")).reshape(2, -1)


def changes(y, beta, gamma):
    S, E, I, R = y
    infected = beta * S * I / (S + E + I + R)
    return -infected, infected - SIGMA * E, SIGMA * E - gamma * I, gamma * I


def reference():
    """The new infections in each scenario."""
    from scipy.integrate import solve_ivp

    def rates(_, y):
        return np.ravel(changes(y.reshape(4, -1), *RATES))

    start = np.repeat(START, RATES.shape[1])
    last = solve_ivp(rates, (0, END), start, "DOP853", [END], rtol=1e-12, atol=1e-9).y
    return START[0] - last.reshape(4, -1)[0]


def with_diffrax(tolerance, *, peaks):
    """A function for the new infections and, with `peaks`, the most infected on any day."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda _, y, rates: jnp.stack(changes(y, *rates)))
    times = jnp.arange(END + 1.0)

    def one(rates):
        states = diffrax.diffeqsolve(
            *(term, diffrax.Tsit5(), 0.0, END, None, jnp.array(START), rates),
            saveat=diffrax.SaveAt(ts=times) if peaks else diffrax.SaveAt(t1=True),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
        ).ys
        return START[0] - states[-1, 0], (states[:, 1] + states[:, 2]).max()

    every, rates = jax.jit(jax.vmap(one)), jnp.array(RATES.T)
    return lambda: np.array(every(rates))
