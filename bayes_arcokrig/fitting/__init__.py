"""The one route from a model to a fit, and what a fit holds."""
