"""Movement that follows the living, as in the Lombardy model, on Morocco with a lockdown."""

import femepi as fe

model = fe.Model(
    [
        "S -> E: beta*(1 - lockdown)*S*(E + I)/living",
        "E -> I: E/8",
        "E -> R: E/6",
        "I -> R: I/24",
        "I -> D: I/160",
    ],
    parameters={"beta": 0.3, "living": "S + E + I + R", "roaming": "(1 - lockdown)*living"},
    diffusion={"S": "0.4*roaming", "E": "0.4*roaming", "I": "0.04*roaming", "R": "0.4*roaming"},
)
study = fe.Study(
    model,
    fe.Domain.morocco(size=12),
    initial={"S": "population", "E": {"people": 500, "region": "Casablanca-Settat"}},
    end=120,
    controls={"lockdown": fe.Control(fixed=0.7, start=45, stop=80)},
)
result = study.simulate()
print(result)

case = result.controlled
assert abs(sum(case.final.values()) / sum(case.initial.values()) - 1) < 1e-10
assert case.minimum >= 0
assert case.final["D"] < 0.6 * result.baseline.final["D"]
