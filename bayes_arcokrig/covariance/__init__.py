"""Kernels, and the covariances that are built on them: one small class each."""
