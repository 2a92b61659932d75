"""The two CTD-D views of a step, `what` and `who`, and how much of the step each one explains."""
