"""95% intervals for a mean score, and for the difference between two."""

from __future__ import annotations

from collections.abc import Sequence
from math import sqrt
from statistics import NormalDist, fmean, stdev

Interval = tuple[float, float]

_Z = NormalDist().inv_cdf(0.975)
_FEW = (12.706, 4.303, 3.182, 2.776)  # Student's t, for degrees of freedom at which the series is off


def of_mean(scores: Sequence[float]) -> Interval | None:
    """Wilson's interval for right or wrong, else Student's. None if one score is all that there is to go by."""
    shares = all(0 <= score <= 1 for score in scores)
    # Equal shares say nothing of the spread, so take the widest that a share can have.
    if shares and (set(scores) <= {0, 1} or len(set(scores)) == 1):
        low, high = _wilson(fmean(scores), len(scores))
    elif len(scores) > 1:
        low, high = _student(scores)
    else:
        return None
    return (max(low, 0.0), min(high, 1.0)) if shares else (low, high)


def of_difference(differences: Sequence[float]) -> Interval:
    """Student's interval, with one made-up gain and one loss of the largest size (after Bonett and Price, 2012).

    Without those, three records that all gain would have no spread, and would pass for a sure gain.
    """
    largest, mean = max(map(abs, differences)), fmean(differences)
    low, high = _student([*differences, largest, -largest])
    return min(low, mean), max(high, mean)


def _wilson(share: float, count: int) -> Interval:
    weight = _Z**2 / count
    centre = (share + weight / 2) / (1 + weight)
    half = sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    return min(centre - half, share), max(centre + half, share)


def _student(values: Sequence[float]) -> Interval:
    freedom = len(values) - 1
    series = _Z + (_Z**3 + _Z) / (4 * freedom) + (5 * _Z**5 + 16 * _Z**3 + 3 * _Z) / (96 * freedom**2)
    half = (_FEW[freedom - 1] if freedom <= len(_FEW) else series) * stdev(values) / sqrt(len(values))
    return fmean(values) - half, fmean(values) + half
