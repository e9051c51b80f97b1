"""Monte Carlo runs, an adversary, and what their counts say."""
