"""Where records begin and end: in text, in containers and in compressed files."""
