"""One level's model, the density of its parameters θ, and the solver that answers for it."""

from bayes_arcokrig.posterior.level_posterior import LevelPosterior

__all__ = ["LevelPosterior"]
