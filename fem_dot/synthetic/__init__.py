"""This package simulates data for a known medium, and checks a user's model."""
