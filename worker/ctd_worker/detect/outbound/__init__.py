"""Floods that leave the network. `detector.py` has the stages of a step."""
