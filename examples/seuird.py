"""Saturated vaccination, and the best day to end it (Elhia, Chokri and Alkama 2021)."""

import femepi as fe

study = fe.Study(
    fe.Model.builtin("seuird"),
    initial={"S": 35_930_988, "E": 2718, "U": 2047, "I": 8472, "R": 7565, "D": 210},
    end={"min": 1, "max": 365},
    controls={"u": fe.Control(max=1)},
    objective=fe.Objective(running="S + E + U - R + A/2*u**2", duration="B*t**2"),
)
plan = study.optimize()
search = plan.controlled.optimisation.end_search
print(study.equations()["End time"])
for end, cost, kind in search.stationary:
    print(f"J has a {kind} of {cost:.6g} at day {end:.2f}")

assert search.kind == "interior minimum" and abs(search.end - 179.75) < 0.05
assert abs(plan.objective / -1.523890e9 - 1) < 2e-4
