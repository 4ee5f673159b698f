"""From a file's bytes to a table of text, and what one cell or name says."""
