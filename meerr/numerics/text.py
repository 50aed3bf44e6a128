"""Numbers as a summary shows them."""

import numpy as np


def number(value: float) -> str:
    """Format a number to about four significant digits, in at most ten characters."""
    if not np.isfinite(value):
        return ""
    if value == 0 or 1e-3 <= abs(value) < 1e6:
        digits = 3 - int(np.floor(np.log10(abs(value)))) if value else 0
        return f"{value:.{min(max(digits, 0), 6)}f}"
    return f"{value:.3e}"
