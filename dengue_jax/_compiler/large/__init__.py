"""The rules for arrays that are too large to unroll, which become loops."""
