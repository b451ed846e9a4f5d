"""A whole study: its ledger of runs, the workers that make them, and the loop that plans them."""
