"""Inferring a code's unknown inputs from measurements."""
