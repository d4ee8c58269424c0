"""In a notebook, a domain, a result and a fit are a picture and a table."""

import base64
import io
import re
from pathlib import Path

from PIL import Image

import femepi as fe

STORED = Path(__file__).parents[1] / "stored" / "format-1"


def shown(value):
    found = re.fullmatch(r'<img src="[^,]*,(.*)" alt=""><pre>(.*)</pre>', value._repr_html_(), re.S)
    assert min(Image.open(io.BytesIO(base64.b64decode(found[1]))).size) > 150
    return found[2]


def test_a_domain_lists_its_regions_as_text():
    regions = {"<b>": {"box": [0, 0, 2, 5]}}
    table = shown(fe.Domain.rectangle(8, 5, size=1, regions=regions, population=4000))
    assert re.search(r"All +40 +4,000\n&lt;b&gt; +10 +1,?000", table)


def test_a_result_and_a_fit_show_their_figures():
    assert "Objective J" in shown(fe.Result.load(STORED / "result"))
    fit = fe.Fit.load(STORED / "fit")
    assert all(name in shown(fit) for name in fit.estimates)


def test_what_is_loaded_or_derived_has_the_public_classes():
    study = fe.Result.load(STORED / "result").study
    for other in (study, study.replace(end=3), study.with_settings({"time.end": 3})):
        assert (type(other), type(other.domain)) == (fe.Study, fe.Domain)
    assert type(fe.Fit.load(STORED / "fit").study) is fe.Study
    domain = fe.Domain.rectangle(4, 4, size=1)
    assert type(domain.remeshed(2)) is type(domain.refined()[0]) is fe.Domain
