"""Reported cases."""
