"""Rebuild morocco.png, the README's picture: python docs/morocco.py [DIR]

DIR is the output of `femepi run morocco`. Without it, the study is run here.
"""

import io
import sys
from pathlib import Path

from PIL import Image

import femepi as fe

result = fe.Result.load(sys.argv[1]) if len(sys.argv) > 1 else fe.Study.load("morocco").run()
result.plot().savefig(drawn := io.BytesIO(), format="png", dpi=125)
# A palette takes far fewer bytes.
picture = Image.open(drawn).convert("RGB").quantize(256, kmeans=1)
picture.save(Path(__file__).with_suffix(".png"), optimize=True)
