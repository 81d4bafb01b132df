"""One solve: its start, its attempts, its meshes, and what runs them."""
