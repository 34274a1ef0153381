"""Monte Carlo studies and synthetic plants."""
