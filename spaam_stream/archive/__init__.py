"""`spaam archive` writes segments to GeoParquet, and `history.History` answers questions about them."""
