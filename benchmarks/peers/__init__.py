"""The solvers that the benchmarks run beside jaxhcp. Each module imports only its own peer."""
