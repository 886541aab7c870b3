"""`make gpu`: the tests that matter on a real device, and then its benchmarks."""
