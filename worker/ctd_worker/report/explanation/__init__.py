"""`replay --explain`: what the detector made of one host, in words."""
