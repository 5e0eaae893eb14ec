"""The tolerances that the documentation states, and that every route is held to."""

HERMITIAN_TOLERANCE = 1e-6
"""How far an entry may be from its mirror image, relative to its channels' sizes."""

BOUND = 2e-15
"""The backward error that the library promises."""

TARGET = 1e-15
"""The backward error that is accepted: half of `BOUND`, since it is measured with rounding."""

SINGULAR = 2e14
"""The condition at which the recursion's own rounding could hide a zero eigenvalue."""

SMALLEST_FULL_PRECISION = 1e-305
"""A solution whose entries are all below this may have lost digits to underflow."""
