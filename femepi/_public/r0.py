"""The basic reproduction number, with its map."""

from typing import TYPE_CHECKING

from femepi._base.errors import InputError
from femepi._simulation.r0.number import Threshold

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ReproductionNumber(Threshold):
    """R0 at time 0, in the initial population with infection undone. `float()` gives its value.

    Attributes:
        value: The spectral radius of the next-generation operator.
        infected: The compartments of the rows and columns of `matrix`.
        matrix: Well mixed, the new cases in each row's compartment that one case in each column's
            causes. None on a mesh.
        caveat: Why it holds only for time 0, if that is so.
    """

    def plot(self) -> "Figure":
        """The map of `field`."""
        from femepi._views.pictures.maps import r0_figure

        if (domain := self._operator.space.domain) is None or self.field is None:
            raise InputError("a well-mixed study has no map. Look at the matrix, or add a domain.")
        return r0_figure(domain, self.field, self.value)
