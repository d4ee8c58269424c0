"""Rabies among foxes along a valley, and where to lay a stock of vaccine baits against it."""

import femepi as fe

# Diffusion is ten times faster along the valley, which runs 30° north of east, than across it.
valley = [[77.5, 39], [39, 32.5]]  # km² a year
model = fe.Model(
    [
        "S -> I: 8*S*I",
        "I -> : 5*I",
        "S -> V: u*S",
        "V -> S: 0.5*V",
    ],
    diffusion={"I": valley},  # healthy foxes keep to their territories
    infected=["I"],
    parameters={"stake": {"default": 0.02, "farmland": 1}},
)
study = fe.Study(
    model,
    fe.Domain.rectangle(120, 80, size=2, regions={"farmland": {"box": [80, 40, 120, 80]}}),
    initial={
        "S": "1.2*exp(-((y - 5 - 0.577*x)/30)**2)",
        "I": "0.1*exp(-((x - 12)**2 + (y - 12)**2)/30)",
    },
    borders=[{"where": ["south", "east"], "value": {"I": 0}}],  # a lake and the sea
    end=5,
    time_unit="year",
    controls={"u": fe.Control(max=4, period=5)},
    objective=fe.Objective(running="100*stake*I + 0.01*u**2"),
    constraints=[fe.Constraint(total="u*S", max=1500)],
    tolerance=0.01,
)
result = study.optimize()
print(result)

assert result.objective < 0.25 * result.baseline.objective
