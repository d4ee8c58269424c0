"""Hot spots that form by themselves, where the healthy move further than the ill."""

import numpy as np

import femepi as fe

# Infection takes repeated contacts, so incidence goes with the square of I.
model = fe.Model(
    ["-> S: 1", "S ->: S", "S -> I: 35*S*I**2", "I ->: 2.8*I"],
    diffusion={"S": 6, "I": 1},
    infected=["I"],
)
domain = fe.Domain.rectangle(50, 50, size=0.7)
level = (1 + np.sqrt(1 - 4 * 2.8**2 / 35)) / 5.6  # of I in the even state, which is stable if mixed
noise = np.random.default_rng(0).standard_normal(len(domain.points))
study = fe.Study(
    model,
    domain,
    initial={"S": 1 - 2.8 * level, "I": level * (1 + 0.01 * noise)},
    end=40,
    step=0.05,
)
result = study.simulate()

start, end = result.field("I")[[0, -1]]
print(
    f"I starts within {np.ptp(start):.3f} of even, and ends from {end.min():.2f} to {end.max():.2f}"
)
assert np.ptp(end) > 10 * np.ptp(start)
