"""Flowspec rules and blackhole routes, announced through ExaBGP."""
