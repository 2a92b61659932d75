"""The first stage: what is flowing in a step, to whom, and of which kind."""
