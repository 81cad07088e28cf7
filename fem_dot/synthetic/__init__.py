"""Synthetic data for a known medium, and the check of a user's model that is made with them."""
