"""What can be computed for one point: trajectory summaries, R0, equilibria, long-run behaviour."""
