"""What a run shows: the verdict, the plots, the page and the output folder."""
