"""Event time: which step each record belongs to, and when a step is complete."""
