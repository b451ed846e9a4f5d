"""Where an analysis takes the inputs to lie: bounds, random inputs and priors.

All three become an `InputDistribution`, which maps the unit cube to points. A `Box` is the uniform
one that searches use. Only a `SampleTable` of dependent inputs has no such map.
"""
