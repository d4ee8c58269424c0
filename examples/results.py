"""Save a result, load it again, and export it for a reader, ParaView and QGIS."""

import json
from pathlib import Path

import femepi as fe

model = fe.Model(
    ["S -> I: 0.3*S*I/N", "I -> R: 0.1*I", "S -> R: u*S"],
    diffusion={"S": 2000, "I": 2000, "R": 2000},
)
study = fe.Study(
    model,
    fe.Domain.morocco(size=40),
    initial={"S": "population - I", "I": {"people": 5000, "town": "Casablanca"}},
    end=70,
    start="2021-01-01",
    controls={"u": fe.Control(fixed=0.01, where=["Casablanca-Settat", "Rabat-Salé-Kénitra"])},
    output=fe.Output(frames=8),
    title="Vaccinating two regions (illustrative)",
)
folder = Path("out/results")
study.run().save(folder)

result = fe.Result.load(folder)
print(result.sample("I", ["Casablanca", "Fès", "Agadir"]))  # people per km²
result.save_report(folder / "report.html")
result.save_vtkhdf(folder / "controlled.vtkhdf")
result.save_geojson(folder / "regions.geojson")

features = json.loads((folder / "regions.geojson").read_text(encoding="utf-8"))["features"]
assert round(sum(feature["properties"]["people"] for feature in features)) == 36_828_330  # census
