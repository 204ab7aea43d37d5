"""Confidence intervals over seeds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


class Interval(NamedTuple):
    mean: float
    half_width: float


def mean_interval(values: ArrayLike) -> Interval:
    """The mean of independent samples, with its 95% Student t interval.

    Values that are not finite are left out. One sample shows no spread, so its half width is NaN.
    """
    samples = np.asarray(values, float)
    samples = samples[np.isfinite(samples)]
    if samples.size < 2:
        return Interval(float(samples[0]) if samples.size else np.nan, np.nan)
    standard_error = samples.std(ddof=1) / np.sqrt(samples.size)
    return Interval(float(samples.mean()), float(stdtrit(samples.size - 1, 0.975) * standard_error))
