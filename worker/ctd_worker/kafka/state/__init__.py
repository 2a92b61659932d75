"""What the worker stores in its own topics, and how it is read back."""
