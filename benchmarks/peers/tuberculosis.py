"""The study `tuberculosis` by multiple shooting, with CasADi and Ipopt."""

import numpy as np

START = np.array([19000, 250, 9000, 1000, 500, 250.0])
END, MU, N = 5, 0.0143, 30000


def with_casadi(intervals):
    """Sets the problem up, and returns a function that solves it for the least J."""
    import casadi as ca

    y, u = ca.SX.sym("y", 6), ca.SX.sym("u", 2)
    S, T, L1, I1, L2, I2 = ca.vertsplit(y)
    first, second, failing = 13 * I1 / N, 0.029 * I2 / N, (1 - u[1]) * I1
    change = ca.vertcat(
        MU * N - (first + second) * S,
        2 * u[0] * L1 + I1 - 0.5 * failing - (first + second) * T,
        first * (S + T) - (second + 0.5 + 2 * u[0]) * L1 + 0.4 * failing,
        0.5 * L1 - I1,
        second * (S + T + L1) - L2 + 0.1 * failing,
        L2,
    )
    cost = L2 + I2 + 25 * u[0] ** 2 + 250 * u[1] ** 2
    rates, dt = ca.Function("rates", [y, u], [change - MU * y, cost]), END / intervals
    stages = [rates(y, u)]
    for share in (0.5, 0.5, 1):
        stages.append(rates(y + share * dt * stages[-1][0], u))
    moved, paid = (dt / 6 * (a + 2 * (b + c) + d) for a, b, c, d in zip(*stages, strict=True))
    step = ca.Function("step", [y, u], [y + moved, paid])

    states, plan = ca.MX.sym("states", 6, intervals), ca.MX.sym("plan", 2, intervals)
    ends, costs = step.map(intervals)(ca.horzcat(START, states[:, :-1]), plan)
    problem = {"x": ca.veccat(states, plan), "f": ca.sum2(costs), "g": ca.vec(ends - states)}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6}}
    solver = ca.nlpsol("solver", "ipopt", problem, quiet)
    guess = step.mapaccum(intervals)(START, np.full((2, intervals), 0.5))[0]

    def stacked(state, control):
        return ca.veccat(state * ca.DM.ones(6, intervals), control * ca.DM.ones(2, intervals))

    bounds = {"lbx": stacked(-np.inf, 0.05), "ubx": stacked(np.inf, 0.95), "lbg": 0, "ubg": 0}
    return lambda: float(solver(x0=stacked(guess, 0.5), **bounds)["f"])
