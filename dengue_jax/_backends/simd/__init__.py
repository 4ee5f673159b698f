"""A compiler from small JAX functions to native code in which each vector lane is one point.

jaxpr -> `interpreter` (rules in `elementwise`, `shapes`, `indexing`, `control`) -> `graph`
-> `emit` (LLVM text) -> `native` (machine code) -> `kernel` (threads and arrays).
"""
