"""The formats, declared as data."""
