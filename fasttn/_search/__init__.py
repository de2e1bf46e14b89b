"""Which structure, and when to stop."""
