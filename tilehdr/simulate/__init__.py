"""A simulated camera and scenes, whose noise-free truth is known: for the demo, tests and benchmarks."""
