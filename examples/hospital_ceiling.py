"""The least distancing that keeps hospitals within their beds."""

import femepi as fe

model = fe.Model(
    ["S -> I: 0.35*(1 - u)*S*I/N", "I -> H: 0.02*I", "I -> R: 0.1*I", "H -> R: 0.1*H"],
)
study = fe.Study(
    model,
    initial={"S": 999_000, "I": 1_000},
    end=126,
    controls={"u": fe.Control(max=0.8, period=7)},
    objective=fe.Objective(running="u**2"),
    constraints=[fe.Constraint(peak="H", max=10_000)],
)
best = study.optimize()
print(best, best.plan_table().round(3), sep="\n\n")

assert abs(best.totals("H").max() / 10_000 - 1) < 1e-3
assert abs(best.objective / 18.38 - 1) < 2e-3
