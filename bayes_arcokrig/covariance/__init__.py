"""A level's covariance, described once as data, and the two engines that read the description.

`description` says what a part may declare, in terms of the `features` of a point. `parts` and
`nugget` are such declarations. `base.Covariance` puts parts together and evaluates them in NumPy,
and `engine` decides where the compiled loops take over.
"""
