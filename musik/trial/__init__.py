"""One trial, wherever it runs: its Lab, rollouts, evaluation and audit."""
