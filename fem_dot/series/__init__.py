"""Recordings: many frames on one linearisation. `driver.py` lists the stages."""
