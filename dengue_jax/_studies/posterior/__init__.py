"""Bayesian posteriors, by tempered sequential Monte Carlo over very many solves at once."""
