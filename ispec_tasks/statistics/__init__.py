"""General statistics: regression, intervals, splitters, three-way decisions and disclosure control."""
