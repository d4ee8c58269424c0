"""An outbreak on your own map, with your own census.

The island here is invented, and given in memory. In place of `island` you can name a GeoJSON file,
a shapefile or a GeoPackage, and in place of `census` a CSV or xlsx file with the same columns.
"""

import femepi as fe


def district(name, *corners):
    geometry = {"type": "Polygon", "coordinates": [[*corners, corners[0]]]}
    return {"type": "Feature", "properties": {"name": name}, "geometry": geometry}


island = {
    "type": "FeatureCollection",
    "features": [
        district("West", (-30.0, 40.1), (-29.5, 40.0), (-29.4, 40.3), (-29.5, 40.6), (-29.9, 40.5)),
        district("East", (-29.5, 40.0), (-28.9, 40.2), (-29.0, 40.5), (-29.5, 40.6), (-29.4, 40.3)),
    ],
}
census = {
    "name": ["Harbour", "Mill", "Bridge", "Market", "Cape"],
    "lon": [-29.85, -29.65, -29.5, -29.25, -29.03],
    "lat": [40.2, 40.45, 40.25, 40.35, 40.27],
    "people": [120_000, 25_000, 40_000, 60_000, 15_000],
}

domain = fe.Domain.from_outline(
    island, size=3, population={"table": census, "radius": 20}, towns=census, grading="population"
)
model = fe.Model(
    ["S -> I: beta*S*I/N", "I -> R: gamma*I"],
    parameters={"beta": 0.4, "gamma": 0.2},
    diffusion={"S": 5, "I": 5, "R": 5},
)
initial = {"I": {"people": 20, "town": "Harbour"}, "S": "population - I"}
result = fe.Study(model, domain, initial=initial, end=150).run()

print(domain)
for region, infected in result.totals("I", by="region").items():
    print(f"{region}: at most {infected.max():,.0f} infected at once")
