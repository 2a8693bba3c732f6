"""Images: an array and an affine, in world (RAS) millimeters."""
