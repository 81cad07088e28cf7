"""A model states physics in UFL, and knows no solver."""
