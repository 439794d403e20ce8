"""The models that run the chain: one cell, a network, and a network over slots."""
