"""The ways in which a body and an instrument can differ from their model. Each kind of data has a file."""
