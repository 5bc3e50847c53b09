"""Confidence intervals."""

import math
from typing import Any


def margin(variance: Any, count: int, confidence: float) -> Any:
    """Half the width of Student's t interval for the mean of `count` values."""
    from scipy.special import stdtrit  # slow to import

    if count < 2:
        return math.nan
    return float(stdtrit(count - 1, (1 + confidence) / 2)) * (variance / count) ** 0.5
