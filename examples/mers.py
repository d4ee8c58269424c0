"""MERS-CoV: patients in hospital (F) do not move, and the cost counts who is ill at the end."""

import femepi as fe

study = fe.Study(
    fe.Model.builtin("mers", diffusion=dict.fromkeys(["S", "E", "I", "B", "R"], 0.5)),
    fe.Domain.rectangle(30, 30, size=1, regions={"seed": {"box": [14, 14, 16, 16]}}),
    initial={"S": {"default": 1000, "seed": 850}, "E": {"seed": 100}, "I": {"seed": 50}},
    end=60,
    step=0.25,
    controls={"u": fe.Control(max=1)},
    objective=fe.Objective(running="I**2 + alpha*u**2", final="I**2"),
)
plan = study.optimize()
print(plan)
worst = plan.adjoint("I", time=0).max()
print(f"One more infectious person at the start adds up to {worst:.0f} to J.")

assert abs(plan.baseline.objective / 114_785 - 1) < 2e-3
assert plan.objective < plan.baseline.objective / 10
