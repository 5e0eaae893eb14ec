"""From samples to models. Import the public names from `blocktoeplitz` itself.

Each public class has a package, with its fit, its members and its storage: `_var` for `VARModel`,
`_filters` for `FilterModel`, and `_gaussian` for `StationaryGaussian`. None imports another. They
read samples through `_recordings`.
"""
