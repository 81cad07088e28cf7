"""This package holds distributed vectors, matrices and linear solvers."""
