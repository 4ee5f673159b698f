"""Fitting a model to reported cases, one region and year at a time but all in one batch."""
