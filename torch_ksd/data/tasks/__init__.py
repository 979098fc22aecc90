"""Generated pose tasks, for the demo, the tests and the benchmarks."""
