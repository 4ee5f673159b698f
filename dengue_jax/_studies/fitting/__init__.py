"""Fitting a model to reported data, one series at a time but all in one batch."""
