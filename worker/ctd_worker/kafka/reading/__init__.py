"""From the messages of a topic to parcels."""
