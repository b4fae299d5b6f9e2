"""The C++ kernels that make a CPU faster. Their source is in kernels/."""
