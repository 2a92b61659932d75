"""Records of one encoding to columns of raw cells."""
