"""What the topics tell of incidents, now and in the past."""
