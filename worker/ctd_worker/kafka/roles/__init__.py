"""What a member of the consumer group does."""
