"""All that the rest of the package calls. Importing it imports Numba."""

from bayes_arcokrig.compiled import density, kriging, pairs, quantiles


class Loops:
    DensityLoop = density.DensityLoop
    correlate = staticmethod(pairs.correlate)
    slopes = staticmethod(pairs.slopes)
    MeanTerms, VarianceTerms = kriging.MeanTerms, kriging.VarianceTerms
    krige = staticmethod(kriging.krige)
    mass_below = staticmethod(quantiles.mass_below)
