"""Fully Bayesian multi-fidelity emulation by autoregressive cokriging."""
