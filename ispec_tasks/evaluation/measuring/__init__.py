"""From predictions to figures: at each site, over sites, and on the ward."""
