"""From files and frames to named columns of cells, whatever their format."""
