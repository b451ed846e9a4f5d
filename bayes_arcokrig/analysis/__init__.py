"""Validation, design of runs and sensitivity."""
