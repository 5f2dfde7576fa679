"""What is simulated: models, their expressions, and the readers of model files."""
