"""A simulated camera, for the demo, the tests and the benchmarks."""
