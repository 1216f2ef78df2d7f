"""`fit` and `find_map`, with a folder for each stage of the pipeline."""
