"""Webhooks and scripts, each served at least once and in order for each victim."""
