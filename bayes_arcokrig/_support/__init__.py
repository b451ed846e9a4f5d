"""Plumbing that any folder may use. It knows nothing of the model."""
