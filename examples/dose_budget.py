"""Share a stock of doses among three towns, week by week, and compare with two rules of thumb."""

import femepi as fe

model = fe.Model(
    ["S -> I: beta*S*I/N", "I -> R: gamma*I", "S -> R: u*S"],
    parameters={"beta": 0.3, "gamma": 0.12},
    diffusion={"S": 1, "I": 1, "R": 1},
)
names = ["West", "Middle", "East"]
towns = {name: {"box": [10 * k, 0, 10 * k + 10, 10]} for k, name in enumerate(names)}
journeys = {"origin": ["West", "West"], "destination": ["Middle", "East"], "journeys": [900, 200]}
study = fe.Study(
    model,
    fe.Domain.rectangle(30, 10, size=1.5, regions=towns),
    initial={"S": {"default": 2000, "West": 5000}, "I": {"people": 200, "region": "West"}},
    end=140,
    travel={"table": journeys},
    controls={"u": fe.Control(max=0.05, varies="region", period=7)},
    objective=fe.Objective(running="beta*S*I/N"),
    constraints=[fe.Constraint(total="u*S", max=250_000), fe.Constraint(peak="u*S", max=7_000)],
)
best = study.optimize()
comparison = study.compare(best)
print(best, comparison, sep="\n\n")
print(best.plan_table().pivot(index="start", columns="region", values="doses").round().head(7))

assert comparison.table()["averted"].idxmax() == "optimal plan"
assert abs(best.objective / 470_000 - 1) < 5e-3
