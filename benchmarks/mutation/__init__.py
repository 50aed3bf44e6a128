"""The parts of `benchmarks.mutants`: what to break, which tests to run, and how."""
