"""One likelihood for any detector: the probability of every code, and its derivatives."""
