"""A model on a mesh, as a program in stages."""
