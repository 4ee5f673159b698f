"""The best schedule of controls over time, for a cost that the user writes."""
