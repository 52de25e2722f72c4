"""The searches behind the reproductions' settings."""
