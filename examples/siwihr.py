"""COVID-19 vaccination on a square (Kouidere, Elhia and Balatif 2023), by both optimisers."""

import femepi as fe

study = fe.Study(
    fe.Model.builtin("siwihr", diffusion={"S": 0.5, "Iw": 0.5, "I": 0.5, "H": 0.25, "R": 0.5}),
    fe.Domain.rectangle(30, 30, size=1, regions={"seed": {"box": [14, 14, 15, 15]}}),
    initial={
        "S": {"default": 4500, "seed": 4000},
        "Iw": {"seed": 200},
        "I": {"seed": 200},
        "H": {"seed": 86},
        "R": {"seed": 14},
    },
    end=50,
    controls={"u": fe.Control(max=1)},
    objective=fe.Objective(running="w1*Iw + w2*I + w3/2*u**2"),
)
plan = study.optimize()
swept = study.replace(solver=fe.Solver(optimizer="sweep")).optimize()
print(plan)
print(study.equations()["Control characterisation"])

assert abs(plan.objective / 1_831_500 - 1) < 2e-3
assert abs(swept.objective / plan.objective - 1) < 1e-5
