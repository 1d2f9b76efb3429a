"""Internal: models, their simulation and their analysis. No socket, clock or file."""
