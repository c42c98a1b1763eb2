"""Ridge regression. Every solver in the package lives here."""
