"""The four published studies on Morocco: only the domain and the initial data change.

One person in 10,000 is infected everywhere. To start from a town, use a count such as
`{"people": 100, "town": "Casablanca"}`, with a mesh fine enough for the front.
"""

import femepi as fe

morocco = {
    "domain": {"place": "morocco", "size": 80},
    "regions": {},
    "initial": {"S": "0.9999*population", "I": "0.0001*population"},
}
changes = {
    "siwihr_square": {},
    "mers": {},
    "regional_sir": {
        "regions": {
            "omega1": {"union": ["Casablanca-Settat", "Rabat-Salé-Kénitra"]},
            "omega2": {"union": ["Marrakech-Safi"]},
        },
        "parameters.b": "0.24*45/population",  # mass action: the paper has 45 people per km²
    },
    # Its b and A now act on each km². The study morocco-seuird scales them to the population.
    "seuird_free_time": {"initial": {"S": "0.9999*population", "E": "0.0001*population"}},
}
for name, own in changes.items():
    result = fe.Study.load(name, settings=morocco | own).run()
    before, after = result.baseline.objective, result.objective
    print(f"{name}: J falls from {before:.4g} to {after:.4g} by day {result.controlled.end:.4g}")

    assert after < before
    assert abs(sum(result.baseline.initial.values()) / 36_828_330 - 1) < 1e-9  # the 2024 census
