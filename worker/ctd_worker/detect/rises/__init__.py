"""Finding the few targets that stand out in a step, and what a rule may ask about one of them."""
