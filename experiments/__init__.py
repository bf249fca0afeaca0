"""The paper's results, studies and the benchmark."""
