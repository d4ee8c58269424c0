"""A study on a finer mesh, with the arrays that it holds carried along."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from femepi._base.arrays import Floats, Ints
from femepi._base.checks import Unchecked
from femepi._base.frozen import altered
from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.sampling import containing_cells
from femepi._geometry.meshes.totals import with_totals, zone_weights
from femepi._model.groups import Groups
from femepi._model.parse import NAME
from femepi._public.domain import Domain
from femepi._public.study import Study
from femepi._simulation.movement.motions import with_entries

HELD_FIXED = (
    "Cells were split, so the outline and any map of people or parameters keep the detail of the "
    "first mesh. The error from that is not in the estimate."
)


def refined(study: Study, cells: Ints | None = None) -> Study:
    """The study with every cell of its mesh, or the given ones, split in four."""
    coarse = study.domain
    assert coarse is not None
    fine, interpolation = coarse.refined(cells)

    def carried(array: Floats, key: str) -> Floats:
        if len(array) == len(coarse.points):
            values = interpolation @ array
            return _same_people(coarse, fine, array, values) if key == "initial" else values
        centres = triangles.centroids(fine.points, fine.cells)
        values = array[containing_cells(coarse.points, coarse.cells, centres)]
        if key == "initial" and (held := fine.cell_areas @ values) > 0:
            values = values * (coarse.cell_areas @ array / held)
        return values

    data = {
        name: _same_people(coarse, fine, coarse.point_data[name], fine.point_data[name])
        for name in coarse.point_data
        if name in _names_in_initial(study)
    }
    fine = altered(fine, point_data=fine.point_data | data, _recipe=None)
    return with_arrays(study, carried).replace(domain=fine)


def remeshed(study: Study) -> Study | None:
    """The study with its map meshed afresh at half the size, if nothing ties it to one mesh."""
    domain = study.domain
    assert domain is not None
    if domain._recipe is None or callable(domain._recipe.keywords["sizing"][0]):
        return None
    if holds_arrays(study) or domain.point_data:
        return None
    return study.replace(domain=domain.remeshed(domain.size / 2))


def has_maps(study: Study) -> bool:
    """Whether the mesh carries data that a finer mesh of the same map would show better."""
    domain = study.domain
    assert domain is not None
    on_a_map = domain.projection is not None or domain.population is not None
    return on_a_map or bool(domain.point_data) or holds_arrays(study)


def holds_arrays(study: Study) -> bool:
    found: list[Floats] = []
    with_arrays(study, lambda array, _: found.append(array))
    return bool(found)


def with_arrays(study: Study, change: Callable[[Floats, str], object]) -> Study:
    """The study with `change(array, table)` for each array of values at nodes or cells."""
    groups, domain = Groups.of(study.groups), study.domain
    sizes = (len(domain.points), len(domain.cells)) if domain else ()

    def changed(value: Unchecked, key: str) -> Unchecked:
        if isinstance(value, Mapping) and groups and _is_array(entries := value.get(groups.key), 0):
            return {**value, groups.key: by_group(entries, key)}
        return change(np.asarray(value, float), key) if on_mesh(value) else value

    def by_group(entries: Unchecked, key: str) -> list[Unchecked]:
        return [changed(entry, key) for entry in entries]

    def on_mesh(value: Unchecked) -> bool:
        """A matrix between groups, or a row of one, is not."""
        return _is_array(value) and len(value) in sizes and np.ndim(value[0]) == 0

    def table(values: Mapping[str, Unchecked], key: str) -> dict[str, Unchecked]:
        return {name: changed(value, key) for name, value in values.items()}

    model = study.model
    given = {"diffusion": model.diffusion, "drift": model.drift, "borders": study.borders}
    moving = with_entries(given, changed)
    split = None if study.groups is None else dict(study.groups)
    if split and _is_array(split.get("population")):
        split["population"] = by_group(split["population"], "initial")
    return study.replace(
        groups=split,
        borders=moving.pop("borders"),
        model=replace(
            model,
            parameters=table(model.parameters, "parameters"),
            **moving,
        ),
        initial=table(study.initial, "initial"),
        controls={
            name: replace(control, fixed=changed(control.fixed, "controls"))
            for name, control in study.controls.items()
        },
    )


def _is_array(value: Unchecked, least: int = 1) -> bool:
    """Whether it is a list of more than `least` entries."""
    listed = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
    return listed and len(value) > least


def _names_in_initial(study: Study) -> set[str]:
    return set(NAME.findall(str([v for v in study.initial.values() if not _is_array(v)])))


def _same_people(coarse: Domain, fine: Domain, before: Floats, after: Floats) -> Floats:
    """Interpolation keeps each zone's total, but the edge flips after it move that a little."""
    if before.min() < 0:
        return after
    # Zones are numbered by their regions alone, so the two meshes agree on them.
    totals = zone_weights(coarse.sites) @ before
    return with_totals(after, fine.sites.mass, zone_weights(fine.sites), totals)
