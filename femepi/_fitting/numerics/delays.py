"""A gamma-distributed delay in reporting, as weights on a run's steps."""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy import sparse

from femepi._base.arrays import Floats

_TAIL = 1e-12


@dataclass(frozen=True)
class Delay:
    mean: float
    sd: float

    def weights(self, times: Floats, steps: Floats) -> sparse.csr_array:
        """The mean of f(time - delay) for each time, from f at `steps`.

        It is exact for an f that is linear between steps and constant before the first.
        """
        shape, scale = (self.mean / self.sd) ** 2, self.sd**2 / self.mean
        longest = scale * scipy.special.gammainccinv(shape, _TAIL)
        rows, columns, ends = [], [], [0]
        for time in times:
            first = max(0, int(np.searchsorted(steps, time - longest)) - 1)
            own = steps[first : int(np.searchsorted(steps, time)) + 1]
            lags = np.maximum(time - own, 0)
            # The mean of max(lag - delay, 0), whose second differences are those of hat functions.
            ramps = lags * scipy.special.gammainc(shape, lags / scale)
            ramps -= self.mean * scipy.special.gammainc(shape + 1, lags / scale)
            rows.append(-np.diff([1.0, *(-np.diff(ramps) / np.diff(own)), 0.0]))
            columns.append(first + np.arange(len(own)))
            ends.append(ends[-1] + len(own))
        entries = (np.concatenate(rows), np.concatenate(columns), ends)
        return sparse.csr_array(entries, (len(times), len(steps)))
