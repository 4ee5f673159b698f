"""Run compiled code on OpenCL devices, with a point to each work-item."""
