"""Runs from tables, and results to CSV."""
