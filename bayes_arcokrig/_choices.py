"""Values of options that the command line lists before it has loaded anything slow."""

TRANSFORMS = ("auto", "log", "shifted_log", "logit", "probit", "none")
GOALS = ("variance", "minimize", "maximize", "threshold")
EXAMPLES = ("borehole", "three_levels", "paper")
