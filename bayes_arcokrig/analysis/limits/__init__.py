"""The answer at mesh size zero, from the answers on a few meshes."""
