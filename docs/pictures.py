"""Rebuild the manual's pictures: python docs/pictures.py [STUDY | tutorial | EXAMPLE ...]

The tutorial's code and the examples are run as they stand, and what they leave is drawn.
"""

import contextlib
import io
import re
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

import femepi as fe

DOCS = Path(__file__).resolve().parent
MOST_BYTES = 80_000
# The variable that each example leaves its result in.
EXAMPLES = {
    "own_map": "result",
    "dose_budget": "comparison",
    "hospital_ceiling": "best",
    "lockdown": "result",
    "rabies_valley": "result",
    "fit_synthetic": "fit",
    "mesh_experiment": "adapted",
    "results": "result",
    "turing": "result",
    "siwihr": "plan",
    "mers": "plan",
    "regional_sir": "result",
    "seuird": "plan",
}


def save(name, picture, width=1000):
    """A palette takes far fewer bytes. It shrinks until the file is small enough."""
    image = Image.open(picture).convert("RGB")
    image.thumbnail((width, 2 * width), Image.Resampling.LANCZOS)
    path = DOCS / "pictures" / f"{name}.png"
    for colours in (256, 128, 64, 32):
        image.quantize(colours, kmeans=1).save(path, optimize=True)
        if path.stat().st_size < MOST_BYTES:
            return
    save(name, picture, int(0.9 * width))


def draw(name, result):
    figure = result.plot()
    figure.savefig(drawn := io.BytesIO(), format="png", dpi=min(100, 1000 / figure.get_figwidth()))
    save(name, drawn)


def tutorial():
    page = (DOCS / "tutorial.md").read_text(encoding="utf-8").partition("## 5.")[0]
    code = "\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", page))
    Path("tutorial.py").write_text(code, encoding="utf-8")
    left = runpy.run_path("tutorial.py")
    draw("tutorial-mixed", left["outbreak"])
    for name in ("spread", "plan", "comparison"):
        draw(f"tutorial-{name}", left[name])
    mesh = ["mesh", "map.geojson", "--size", "4", "--out", "map.png"]
    subprocess.run([sys.executable, "-m", "femepi", *mesh], check=True)
    save("tutorial-mesh", "map.png", 750)


for name in sys.argv[1:] or ["morocco", "morocco-ages", "tutorial", *EXAMPLES]:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if name == "morocco":
            draw(name, fe.Study.load(name).run())
        elif name == "morocco-ages":
            fe.Study.load(name).run().save("out")
            save(name, "out/plan.png", 1290)
        elif name == "tutorial":
            tutorial()
        else:
            draw(name, runpy.run_path(str(DOCS.parent / "examples" / f"{name}.py"))[EXAMPLES[name]])
