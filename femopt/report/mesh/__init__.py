"""Pictures and tables of meshes."""
