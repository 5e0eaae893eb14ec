"""`StationaryGaussian`: the law in `law`, a grid's in `field`, and missing entries in `gaps`."""

# Released pickles name these two by this module.
from .law import Conditional as Conditional
from .law import StationaryGaussian as StationaryGaussian
