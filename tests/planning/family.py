"""Seeded random control problems, and their optima by RK4, CasADi and Ipopt."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import skfem
import sympy
from skfem.models import laplace

import femepi as fe

# The first flow of each is infection. Controls are given with their max.
MODELS = {
    "lockdown": (["S -> I: b*(1-u)*S*I/N", "I -> R: g*I"], {"u": 0.9}),
    "vaccine": (
        ["S -> E: b*S*I/N", "E -> I: 0.25*E", "I -> R: g*I", "S -> R: u*S"],
        {"u": 0.05},
    ),
    "treatment": (["S -> I: b*S*I/N", "I -> S: (g+u)*I"], {"u": 0.4}),
    "waning": (
        ["S -> I: b*(1-v)*S*I/N", "I -> R: g*I", "R -> S: R/120", "S -> R: u*S"],
        {"u": 0.02, "v": 0.7},
    ),
    "isolation": (
        ["S -> E: b*S*I/N", "E -> I: 0.3*E", "I -> Q: u*I", "I -> R: g*I", "Q -> R: g*Q"],
        {"u": 0.5},
    ),
}
COSTS = ("linear", "quadratic", "budget", "ceiling", "final")
HALVES = {"West": {"box": [0, 0, 0.5, 1]}, "East": {"box": [0.5, 0, 1, 1]}}
DIFFUSION, PERIOD, STEP = 1e-3, 7, 0.5


@dataclass(frozen=True)
class Case:
    model: str
    cost: str
    parameters: dict
    people: float
    infected: float
    bound: float
    weeks: int
    spatial: bool

    @classmethod
    def random(cls, model, cost, seed, spatial=False):
        random = np.random.default_rng([seed, list(MODELS).index(model), COSTS.index(cost)])
        g, r0 = random.uniform(0.08, 0.2), random.uniform(1.5, 3.2)
        people = 10.0 ** random.integers(0, 8)
        weeks = 12 if spatial else 26
        parameters = {"b": r0 * g, "g": g, "w": people * 10 ** random.uniform(-6, -2)}
        share = 10 ** random.uniform(-5, -2.7)
        height = 1 - (1 + np.log(r0)) / r0  # of the peak in an SIR epidemic
        bound = random.uniform(0.1, 0.6) * PERIOD * weeks
        if cost == "ceiling":
            bound = people * max(random.uniform(0.1, 0.4) * height, 10 * share)
        return cls(model, cost, parameters, people, share * people, bound, weeks, spatial)

    def expressions(self):
        """The running cost, the final cost and the effort."""
        flows, controls = MODELS[self.model]
        new = flows[0].split(":")[1]
        effort = " + ".join(f"{name}/{most}" for name, most in controls.items())
        squares = " + ".join(f"({name}/{most})**2" for name, most in controls.items())
        running = {
            "linear": f"{new} + w*({effort})",
            "quadratic": f"{new} + w*({squares})",
            "budget": new,
            "ceiling": effort if self.model == "lockdown" else squares,
            "final": "0",
        }
        return running[self.cost], "I" if self.cost == "final" else "0", effort

    def study(self):
        flows, controls = MODELS[self.model]
        running, final, effort = self.expressions()
        limits = {"ceiling": {"peak": "I"}, "budget": {"total": effort}, "final": {"total": effort}}
        diffusion = {"S": DIFFUSION, "I": DIFFUSION} if self.spatial else {}
        infected = f"{self.infected}*4*x**3" if self.spatial else self.infected
        return fe.Study(
            fe.Model(flows, parameters=self.parameters, diffusion=diffusion),
            fe.Domain.rectangle(1, 1, size=0.5, regions=HALVES) if self.spatial else None,
            initial={"S": self.people - self.infected, "I": infected},
            end=PERIOD * self.weeks,
            controls={
                name: fe.Control(max=most, period=PERIOD, varies="region")
                for name, most in controls.items()
            },
            objective=fe.Objective(running=running, final=final),
            constraints=[fe.Constraint(**limits[self.cost], max=self.bound)]
            if self.cost in limits
            else [],
        )

    def by_ipopt(self, starts):
        """The least J from these starts, each a share of the controls' max, or inf."""
        week, state, mass, infected, unknowns = self._week()
        shares = ca.MX.sym("shares", unknowns, self.weeks)
        states, peaks = week.mapaccum(self.weeks)(state, shares)
        value = states[-2, -1] + (self.cost == "final") * ca.dot(mass, states[infected, -1])
        problem = {"x": ca.vec(shares), "f": ca.log(value + (self.cost == "ceiling"))}
        if self.cost == "ceiling":
            problem["g"] = ca.log(ca.vec(peaks) / self.bound)
        elif self.cost in ("budget", "final"):
            problem["g"] = states[-1, -1] / self.bound - 1
        options = {"print_level": 0, "sb": "yes", "tol": 1e-7, "max_iter": 300}
        options |= {"hessian_approximation": "limited-memory", "limited_memory_max_history": 30}
        options |= {"acceptable_tol": 1e-3, "acceptable_obj_change_tol": 1e-7}
        solver = ca.nlpsol("peer", "ipopt", problem, {"print_time": False, "ipopt": options})
        answers = [solver(x0=start, lbx=0, ubx=1, ubg=0) for start in starts]
        feasible = [a for a in answers if np.max(a["g"].full(), initial=0) < 1e-6]
        least = min((float(answer["f"]) for answer in feasible), default=np.inf)
        return np.exp(least) - (self.cost == "ceiling")

    def _space(self):
        """Each region's share of each node's area, the diffusion matrix, and the outbreak."""
        if not self.spatial:
            return np.ones((1, 1)), np.zeros((1, 1)), np.ones(1)
        mesh, element = self.study().domain.mesh, skfem.ElementTriP1()
        area = skfem.LinearForm(lambda v, w: v)
        bases = (skfem.Basis(mesh, element, elements=mesh.subdomains[name]) for name in HALVES)
        parts = np.array([area.assemble(basis) for basis in bases])
        stiffness = laplace.assemble(skfem.Basis(mesh, element)).toarray()
        return parts, -DIFFUSION * stiffness / parts.sum(axis=0)[:, None], 4 * mesh.p[0] ** 3

    def _week(self):
        """The state is each compartment at the nodes, then the running cost and the effort."""
        flows, controls = MODELS[self.model]
        routes = [flow.replace("->", ":").replace(" ", "").split(":") for flow in flows]
        names = list(dict.fromkeys(name for route in routes for name in route[:2]))
        parts, moving, outbreak = self._space()
        mass, nodes = parts.sum(axis=0), len(outbreak)
        y = ca.SX.sym("y", len(names) * nodes + 2)
        shares = ca.SX.sym("shares", len(controls) * len(parts))
        fields = {name: y[k * nodes : (k + 1) * nodes] for k, name in enumerate(names)}
        rates = {name: ca.sparsify(ca.DM(moving * (name in "SI"))) @ fields[name] for name in names}
        sums, (running, _, effort) = [0, 0], self.expressions()
        for region, part in enumerate(parts):
            known = {**fields, **self.parameters, "N": sum(fields.values())}
            for k, (name, most) in enumerate(controls.items()):
                known[name] = most * shares[k * len(parts) + region]
            for source, target, rate in routes:
                flow = ca.DM(part / mass) * _value(rate, known)
                rates[source], rates[target] = rates[source] - flow, rates[target] + flow
            for k, text in enumerate((running, effort)):
                sums[k] += ca.sum1(ca.DM(part) * _value(text, known))
        f = ca.Function("f", [y, shares], [ca.vertcat(*rates.values(), *sums)])
        infected = slice(names.index("I") * nodes, (names.index("I") + 1) * nodes)
        z, peaks = y, []
        for _ in range(round(PERIOD / STEP)):
            a = f(z, shares)
            b = f(z + STEP / 2 * a, shares)
            c = f(z + STEP / 2 * b, shares)
            z = z + STEP / 6 * (a + 2 * b + 2 * c + f(z + STEP * c, shares))
            peaks.append(ca.dot(ca.DM(mass), z[infected]))
        state = np.zeros(y.numel())
        state[:nodes], state[infected] = self.people - self.infected, self.infected * outbreak
        week = ca.Function("week", [y, shares], [z, ca.vertcat(*peaks)])
        return week, state, ca.DM(mass), infected, shares.numel()


def _value(text, known):
    symbols = {name: sympy.Symbol(name) for name in known}
    expression = sympy.sympify(text, locals=symbols)
    return sympy.lambdify(list(symbols.values()), expression, modules=[{}])(*known.values())
