"""Vaccination in one region and treatment in another (Karim, Ben Rhila, Boutayeb and Rachik 2022).

The mesh is coarse for speed, so femepi warns that the front needs a finer one.
"""

import femepi as fe

regions = {
    "seed": {"box": [19, 14, 20, 15]},
    "omega1": {"box": [20, 0, 30, 15]},
    "omega2": {"box": [10, 15, 20, 25]},
}
study = fe.Study(
    fe.Model.builtin("regional_sir", diffusion={"S": 0.6, "I": 0.6, "R": 0.6}),
    fe.Domain.rectangle(40, 30, size=1, regions=regions),
    initial={"S": {"default": 45, "seed": 40}, "I": {"seed": 5}},
    end=10,
    step=0.04,
    objective=fe.Objective(running="I**2 - R**2 + rho/2*(u**2 + v**2)"),
)
u = fe.Control(max=1, where="omega1", varies="time")
v = fe.Control(max=1, where="omega2", varies="time")

results = {}
for name, controls in {"none": {}, "u": {"u": u}, "v": {"v": v}, "both": {"u": u, "v": v}}.items():
    result = results[name] = study.replace(controls=controls).run()
    inside = result.totals("I", by="region")["omega1"].iloc[-1]
    outside = result.totals("I").iloc[-1] - inside
    print(f"{name:5} J = {result.objective:.4g}; I in omega1 {inside:.0f}, outside {outside:.0f}")

cost = {name: result.objective for name, result in results.items()}
assert cost["both"] < cost["u"] < cost["v"] < cost["none"]
assert abs(results["none"].baseline.final["I"] / 36_058 - 1) < 0.02
