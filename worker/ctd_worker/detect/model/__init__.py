"""The second stage: what has been learned, and what it explains of a step."""
