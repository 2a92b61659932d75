"""The page about one incident that can be sent to its customer."""
