"""Fitting a study to data."""

from femepi._study.fitting.procedure import fit_study
from femepi._study.fitting.result import Fit

__all__ = ["Fit", "fit_study"]
