"""Raw cells to flows: what each field means."""
