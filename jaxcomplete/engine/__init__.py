"""Plans built once per graph, and the kernels that run them on arrays."""
