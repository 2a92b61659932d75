"""Talking to the brokers: clients, topics, offsets and transactions."""
