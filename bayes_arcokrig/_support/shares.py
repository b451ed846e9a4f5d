"""The shares of a distribution by which the analyses and the warnings judge what matters."""

# The probability that the usual credible interval leaves out, at both ends together. A part of a
# distribution that has less hardly shows in a summary.
LEFT_OUT = 0.05
INTERVAL_SD = 2  # that interval's half-width for a Gaussian, roughly
NOTABLE = 0.1  # a fault that touches more than this share of some draws or values is reported
MAJORITY = 0.5
