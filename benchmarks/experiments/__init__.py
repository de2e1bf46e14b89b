"""The paper's experiments and the speed report. Each module's `run` returns Markdown."""
