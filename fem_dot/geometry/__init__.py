"""This package makes meshes, distributes them over ranks, and finds their surface and points in them."""
