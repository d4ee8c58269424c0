"""The same problems, transcribed independently with RK4 and solved by CasADi and Ipopt."""

import numpy as np
import pytest
import skfem
from planning.scenarios import INFECTIONS, attained, beds, budget, capacity, strip, town
from skfem.models import laplace

import femepi as fe

ca = pytest.importorskip("casadi")
PEOPLE = 1e6


def rk4(rates, state, control, length, parts):
    y, h = state, length / parts
    for _ in range(parts):
        a = rates(y, control)
        b = rates(y + h / 2 * a, control)
        c = rates(y + h / 2 * b, control)
        y = y + h / 6 * (a + 2 * b + 2 * c + rates(y + h * c, control))
    return ca.Function("advance", [state, control], [y])


def solved(problem, **options):
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", **options})
    return problem.solve()


def well_mixed(running):
    """States are S, I, H, doses and cost, in millions."""

    def rates(y, u):
        s, i, h = y[0], y[1], y[2]
        new = 0.35 * s * i
        return ca.vertcat(-new - u * s, new - 0.12 * i, 0.02 * i - 0.1 * h, u * s, running(s, i, u))

    advance = rk4(rates, ca.SX.sym("y", 5), ca.SX.sym("u"), 1, 2)
    problem = ca.Opti()
    y, u = problem.variable(5, 121), problem.variable(1, 120)
    start = [0.999, 0.001, 0, 0, 0]
    problem.subject_to(y[:, 0] == start)
    problem.subject_to(y[:, 1:] == advance.map(120)(y[:, :-1], u))
    problem.subject_to(problem.bounded(0, u, 0.05))
    problem.set_initial(u, 0.01)
    problem.set_initial(y[:, 1:], advance.mapaccum(120)(start, np.full(120, 0.01)))
    problem.minimize(y[4, -1])
    return problem, y


@pytest.mark.parametrize(
    ("text", "running"),
    [
        (INFECTIONS, lambda s, i, u: 0.35 * s * i),
        ("I + 1e7*u**2", lambda s, i, u: i + 10 * u**2),
    ],
)
def test_a_budget(text, running):
    problem, y = well_mixed(running)
    problem.subject_to(limit := y[3, -1] <= 0.3)
    answer = solved(problem)
    result = town(text, [budget()]).optimize()
    assert result.objective == pytest.approx(PEOPLE * answer.value(problem.f), rel=2e-3)
    assert attained(result)[0].price == pytest.approx(answer.value(problem.dual(limit)), rel=1e-2)


@pytest.mark.parametrize(
    ("text", "running"), [("u*S", lambda s, i, u: u * s), ("1e7*u**2", lambda s, i, u: 10 * u**2)]
)
def test_a_ceiling_on_a_state(text, running):
    problem, y = well_mixed(running)
    problem.subject_to(limit := y[2, :] <= 0.01)
    answer = solved(problem)
    result = town(text, [beds(1e4)]).optimize()
    assert result.objective == pytest.approx(PEOPLE * answer.value(problem.f), rel=2e-3)
    price = answer.value(problem.dual(limit)).sum()
    assert attained(result)[0].price == pytest.approx(price, rel=2e-2)


@pytest.mark.parametrize("risk", ["mean", "worst", 0.5])
def test_one_plan_for_scenarios_in_which_the_worst_changes(risk):
    """Doses cost most where fewest are infected, so that the worst cases balance each other."""
    betas, prices = [0.2, 0.27, 0.35], [3, 0.9, 0.1]
    problem = ca.Opti()
    shares, level, over = problem.variable(1, 4), problem.variable(), problem.variable(3)
    u = ca.reshape(ca.repmat(0.05 * shares, 30, 1), 1, 120)
    for k, (beta, price) in enumerate(zip(betas, prices, strict=True)):

        def rates(y, u, beta=beta, price=price):
            new, given = beta * y[0] * y[1], u * y[0]
            return ca.vertcat(-new - given, new - 0.12 * y[1], given, new + price * given)

        advance = rk4(rates, ca.SX.sym("y", 4), ca.SX.sym("u"), 1, 1)
        end = advance.fold(120)([0.999, 0.001, 0, 0], u)
        problem.subject_to([end[2] <= 0.3, end[3] <= level + over[k], over[k] >= 0])
    problem.subject_to(problem.bounded(0, shares, 1))
    problem.minimize(level + ca.sum1(over) / {"mean": 3, "worst": 0.5, 0.5: 1.5}[risk])
    answer = solved(problem, hessian_approximation="limited-memory", tol=1e-7)
    study = town("beta*S*I/N + price*u*S", [budget()], period=30)
    study = study.with_settings({"parameters.price": 1, "solver.starts": 1, "time.step": 0.5})
    vary = {"parameters.beta": betas, "parameters.price": prices}
    result = study.replace(scenarios=fe.Scenarios(vary=vary, risk=risk)).optimize()
    assert result.objective == pytest.approx(PEOPLE * answer.value(problem.f), rel=5e-4)
    costs = sorted(one.plans["plan"].objective for one in result.scenarios.planned)
    assert (costs[-2] == pytest.approx(costs[-1], rel=1e-4)) == (risk != "mean")


@pytest.mark.parametrize("fair", [False, True])
def test_a_spatial_problem_with_a_budget_and_a_capacity(fair):
    """If it is `fair`, the stock comes in three deliveries, and each region has a floor."""
    supply = [
        fe.Constraint(cumulative="u*S", max={"times": [0, 14, 42], "values": [5e4, 2e5, 3e5]}),
        fe.Constraint(total="u*S", each="region", per="population", min=0.295),
    ]
    limits = [*(supply if fair else [budget()]), capacity()]
    study = strip(INFECTIONS, limits, size=4, varies="region", period=14)
    mesh = study.domain.mesh
    area = skfem.LinearForm(lambda v, w: v)
    element = skfem.ElementTriP1()
    parts = np.array(
        [area.assemble(skfem.Basis(mesh, element, elements=c)) for c in mesh.subdomains.values()]
    )
    mass, nodes = parts.sum(axis=0), mesh.nvertices
    moving = ca.sparsify(
        ca.DM(-laplace.assemble(skfem.Basis(mesh, element)).toarray() / mass[:, None])
    )

    def doses(y, u):
        return ca.dot(parts.T @ u, y[:nodes])

    def rates(y, u):
        s, i, h, r = (y[k * nodes : (k + 1) * nodes] for k in range(4))
        new, given = 0.35 * s * i / (s + i + h + r), (parts / mass).T @ u * s
        return ca.vertcat(
            moving @ s - new - given,
            moving @ i + new - 0.12 * i,
            0.02 * i - 0.1 * h,
            moving @ r + 0.1 * (i + h) + given,
            u * (parts @ s),
            ca.dot(mass, new),
        )

    advance = rk4(rates, ca.SX.sym("y", 4 * nodes + 4), ca.SX.sym("u", 3), 1, 2).fold(14)
    x, height = mesh.p
    y = np.concatenate(
        [4000 + 100 * x, 20 * np.exp(-(x**2 + height**2) / 9), np.zeros(2 * nodes + 4)]
    )
    problem, residents = ca.Opti(), parts @ (y[:nodes] + y[nodes : 2 * nodes])
    shares, y = problem.variable(3, 6), ca.MX(ca.DM(y))
    for k in range(6):
        problem.subject_to(doses(y, 0.05 * shares[:, k]) / 8e3 <= 1)
        y = advance(y, ca.repmat(0.05 * shares[:, k], 1, 14))
        if k == 5 or (fair and k in (0, 2)):
            problem.subject_to(ca.sum1(y[-4:-1]) / {0: 5e4, 2: 2e5, 5: 3e5}[k] <= 1)
    if fair:
        problem.subject_to(y[-4:-1] / residents >= 0.295)
    problem.subject_to(problem.bounded(0, ca.vec(shares), 1))
    problem.set_initial(shares, 0.05)
    problem.minimize(y[-1] / PEOPLE)
    answer = solved(problem, hessian_approximation="limited-memory", tol=1e-6)
    assert study.optimize().objective == pytest.approx(PEOPLE * answer.value(problem.f), rel=2e-3)
