"""The readers of file formats. Each returns the variables of a file, whatever they mean."""
