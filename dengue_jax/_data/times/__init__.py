"""A table's times: which columns give them, and the periods that they mean."""
