"""Rasters of people as they are published."""

import shutil
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file

from femepi import Domain, FemepiWarning, InputError

rasterio = pytest.importorskip("rasterio")
pytestmark = pytest.mark.filterwarnings("error::femepi.FemepiWarning")

CASES = Path(__file__).parent / "cases"
MAP = CASES / "raster-asc/map.geojson"
COUNTS = np.outer(np.arange(1, 11), np.repeat([1, 3], 10))  # 550 in the west, 1,650 in the east


def peopled(source, **options):
    people = {"raster": source, **options} if options else source
    return Domain.from_outline(MAP, size=15, population=people)


def total(source, **options):
    domain = peopled(source, **options)
    return domain.sites.mass @ domain.population


def saved(path, values=COUNTS, driver="GTiff", dtype="float32", crs="EPSG:4326", **options):
    bands = np.reshape(values, (-1, 10, 20)).astype(dtype)
    place = rasterio.Affine(0.05, 0, 7, 0, -0.05, 45.5)
    with rasterio.open(path, "w", driver, 20, 10, len(bands), crs, place, dtype, **options) as file:
        file.write(bands)
    return path


def assert_counts(domain, people_in):
    assert people_in(domain) == pytest.approx({"West": 550, "East": 1650}, rel=1e-6)
    south = domain.lonlat()[:, 1] < 45.25
    assert domain.population[south].mean() > 2 * domain.population[~south].mean()


def test_an_ascii_grid():
    assert total(CASES / "raster-asc/pop.asc") == pytest.approx(2000)


def test_a_mark_of_no_data_that_cannot_be_people():
    with pytest.warns(FemepiWarning, match="such as 2147483647. They count as no data"):
        assert total(CASES / "raster-undeclared-nodata/pop.tif") == pytest.approx(1990)


@pytest.mark.parametrize(
    ("dtype", "mark"), [("uint8", 255), ("uint16", 65535), ("int16", 32767), ("float32", 99999)]
)
def test_a_mark_of_no_data_that_could_be_people(tmp_path, dtype, mark):
    path = saved(tmp_path / "a.tif", np.where(COUNTS == 1, mark, COUNTS), dtype=dtype)
    with pytest.raises(InputError, match=f"10 pixels hold {mark}.*nodata = {mark}"):
        total(path)
    assert total(path, nodata=mark) == pytest.approx(2190)
    assert total(path, nodata=False) == pytest.approx(2190 + 10 * mark)


@pytest.mark.parametrize(
    ("name", "driver"),
    [
        ("a!;b.TIF", "GTiff"),
        ("a.asc", "AAIGrid"),
        ("a.bil", "EHdr"),
        ("a.bsq", "ENVI"),
        ("a.img", "HFA"),
        ("a.grd", "RRASTER"),
        ("a.sdat", "SAGA"),
        ("a.rst", "RST"),
        ("a.gpkg", "GPKG"),
    ],
)
def test_each_format_alone_and_zipped(tmp_path, name, driver, people_in):
    assert_counts(peopled(saved(tmp_path / name, driver=driver)), people_in)
    parts = list(tmp_path.iterdir())
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        for part in parts:
            archive.write(part, f"data/{part.name}")
    assert total(tmp_path / "download.zip") == pytest.approx(2200)


def test_raw_pixels_that_look_like_xml(tmp_path):
    path = saved(tmp_path / "a.bil", np.full((10, 20), 0.01), "EHdr")
    assert path.read_bytes()[3:4] == b"<"
    assert total(path) == pytest.approx(2)


def test_netcdf_with_variables_and_years(tmp_path, people_in):
    path = tmp_path / "a!b.nc"
    with netcdf_file(path, "w") as file:
        axes = {
            "time": [0, 1],
            "lat": 45.025 + np.arange(10) / 20,
            "lon": 7.025 + np.arange(20) / 20,
        }
        for (name, values), unit in zip(axes.items(), ("days", "north", "east"), strict=True):
            file.createDimension(name, len(values))
            axis = file.createVariable(name, "d", [name])
            axis[:], axis.units = values, f"degrees_{unit}"
        for name, scale in (("urban", 0.5), ("total", 1)):
            file.createVariable(name, "f", list(axes))[:] = [0 * COUNTS, scale * COUNTS[::-1]]
    with pytest.raises(InputError, match=r"Set layer to one of \[.*'total'"):
        total(path)
    with pytest.raises(InputError, match=r"2 bands.* Set band"):
        total(path, layer="total")
    with pytest.warns(FemepiWarning, match="no CRS, and was read as degrees"):
        assert_counts(peopled(path, layer="total", band=2), people_in)


def test_the_first_band_of_a_geotiff_is_announced(tmp_path):
    with pytest.warns(FemepiWarning, match="2 bands, and the first was read"):
        assert total(saved(tmp_path / "a.tif", [COUNTS, 2 * COUNTS])) == pytest.approx(2200)


def test_what_is_named_a_density_needs_a_word(tmp_path):
    path = saved(tmp_path / "gpw_v4_population_density_2020.tif", np.full((10, 20), 2))
    with pytest.raises(InputError, match="Set density = true"):
        total(path)
    assert total(path, density=True) == pytest.approx(2 * 4362, rel=1e-3)
    assert total(path, density=False) == pytest.approx(400)


def vrt(source):
    return (
        '<VRTDataset rasterXSize="20" rasterYSize="10"><VRTRasterBand dataType="Byte" band="1">'
        f"<SimpleSource><SourceFilename>{source}</SourceFilename></SimpleSource>"
        "</VRTRasterBand></VRTDataset>"
    )


@pytest.mark.parametrize("name", ["a.vrt", "a.tif", "a.asc", "a.nc", "b.tif.msk", "b.tif.OVR"])
def test_a_raster_cannot_point_to_another_file(tmp_path, name):
    (tmp_path / name).write_text(vrt(saved(tmp_path / "other.tif")))
    path = (
        saved(tmp_path / "c.tif").rename(tmp_path / "b.tif") if name[0] == "b" else tmp_path / name
    )
    with pytest.raises(InputError, match=f"{name}: .*(points to other files|no overview or mask)"):
        total(path)


def test_nor_can_its_metadata(tmp_path):
    other, path = saved(tmp_path / "other.tif"), saved(tmp_path / "a.tif")
    item = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{other}</MDI></Metadata>'
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{item}</PAMDataset>")
    with pytest.raises(InputError, match="overview points to other files"):
        total(path)
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.create_dataset("people", (10, 20), "u1", external=[(str(other), 0, 200)])
    with pytest.raises(InputError, match="points to other files"):
        total(tmp_path / "a.nc")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(other, "a.tif")
    with pytest.raises(InputError, match="there is no file"):
        total(f"/vsizip/{tmp_path}/a.zip/a.tif")


def test_ordinary_overviews_and_masks_are_welcome(tmp_path):
    path = saved(tmp_path / "a.tif")
    with (
        rasterio.Env(TIFF_USE_OVR=True, GDAL_TIFF_INTERNAL_MASK=False),
        rasterio.open(path, "r+") as file,
    ):
        file.build_overviews([2])
        file.write_mask(COUNTS > 1)
    assert {"a.tif.ovr", "a.tif.msk"} <= {part.name for part in tmp_path.iterdir()}
    assert total(path) == pytest.approx(2190)


def test_a_raster_that_is_cut_short_or_lacks_its_header(tmp_path):
    (tmp_path / "a.asc").write_bytes((CASES / "raster-asc/pop.asc").read_bytes()[:900])
    with pytest.raises(InputError, match=r"a\.asc: the raster is damaged"):
        total(tmp_path / "a.asc", crs=4326)
    shutil.copyfile(saved(tmp_path / "b.bil", driver="EHdr"), tmp_path / "c.bil")
    with pytest.raises(InputError, match=r"\.hdr file must lie beside"):
        total(tmp_path / "c.bil")
