"""The cycles of an unforced model: from Hopf points, and from runs that settle on them."""
