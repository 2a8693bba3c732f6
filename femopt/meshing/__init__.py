"""From images to simplex meshes, and mesh files."""
