"""The topic OUTPUT-actions: what operators have commanded, and what `respond` has done."""
