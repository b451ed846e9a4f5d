"""Finding modes, sampling with emcee, weighing candidates and judging convergence."""
