"""A listing's regions and groups, matched to those of a study."""

from dataclasses import replace

import numpy as np

from femepi._base.arrays import Ints
from femepi._base.errors import InputError
from femepi._base.names import listed
from femepi._fem.space import Space
from femepi._model.groups import Groups
from femepi._simulation.controls import zones_in
from femepi._simulation.inputs.listing import Listing


def placed(
    listing: Listing, space: Space, groups: Groups, default: float | None
) -> tuple[Listing, Ints]:
    """The listing with its groups in the study's order, and each zone's place among its regions.

    Where regions overlap, the later holds. Zones in none take a further place, with the default.
    """
    values, places = listing.values, np.zeros(space.sites.zones, int)
    if listing.groups:
        given = [groups.index(label) for label in listing.groups]
        if sorted(given) != list(range(groups.count)):
            raise InputError(f"groups must list each of {listed(groups.labels)} once.")
        values = values[..., np.argsort(given)]
    if listing.regions:
        places[:] = rest = len(listing.regions)
        for place, region in enumerate(listing.regions):
            places[zones_in(space, [region])] = place
        if (left := places == rest).any():
            if (fill := default if listing.default is None else listing.default) is None:
                assert space.domain is not None
                names = space.domain.districts or space.domain.regions
                lacking = [name for name in names if left[space.sites.membership[name]].any()]
                raise InputError(
                    f"there is no value for {listed(lacking) or 'the land outside the regions'}. "
                    "Add one, or default = ... for all the rest. If a region goes by another name, "
                    "set domain.aliases."
                )
            values = np.concatenate([values, np.full_like(values[:, :1], fill)], axis=1)
    return replace(listing, values=values), places
