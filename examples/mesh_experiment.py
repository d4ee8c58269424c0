"""How fine a mesh does a local outbreak need? Uniform meshes beside an adapted one."""

import femepi as fe

model = fe.Model(
    ["S -> I: beta*S*I/N", "I -> R: gamma*I"],
    parameters={"beta": 0.4, "gamma": 0.2},
    diffusion={"S": 1, "I": 1, "R": 1},
)
study = fe.Study(
    model,
    fe.Domain.rectangle(200, 200, size=6),
    initial={"S": "100 - I", "I": "5*exp(-((x - 80)**2 + (y - 110)**2)/18)"},
    end=20,
    step=1,
    objective=fe.Objective(running="I"),
)

# Meshes of 6, 3 and 1.5 km give the limit.
uniform = fe.converge(study, levels=3)
print(uniform, end="\n\n")
limit = uniform.objective.extrapolated

# From a mesh of 8 km, split only the cells that matter to J.
adapted = fe.adapt(study.with_settings({"domain.size": 8, "time.step": 0.25}), tolerance=1.5e-3)
print(adapted, end="\n\n")
adapted.save("out/adapted")

meshes = {
    "uniform": (uniform.table()["nodes"].max(), uniform.objective.finest),
    "adapted": (len(adapted.study.domain.points), adapted.objective),
}
for name, (nodes, objective) in meshes.items():
    print(f"{name}: {nodes:,} nodes, off by {abs(objective / limit - 1):.3%}")

assert abs(limit / 47_778 - 1) < 2e-4
assert abs(adapted.objective - limit) < abs(uniform.objective.finest - limit)
assert meshes["adapted"][0] < meshes["uniform"][0] / 3
