"""When to stop, and why."""
