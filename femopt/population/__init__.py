"""Work on many registered images: templates, label fusion, motion correction and morphometry."""
