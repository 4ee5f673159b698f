"""Run compiled code on the processor, with a point to each vector lane."""
