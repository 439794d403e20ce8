"""What every stage builds on: tensor operations, the base layer, settings, draws and solves."""
