"""`VARModel`, with its fit, its members and its storage.

`model` has the class, whose members check their arguments and call the other modules on its
`state`. `fit` makes one from samples, by the `estimators`. Throughout, ``p`` is the order,
``spread`` is the standard deviation of each channel's noise, and a model's ``weights`` are its
coefficients with each channel divided by its spread.
"""
