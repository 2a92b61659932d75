"""The customers file."""
