"""The paper's alternating iteration (ADI) between the state and the coefficients."""
