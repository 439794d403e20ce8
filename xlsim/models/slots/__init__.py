"""A network over time: fairness, movement, queues and link adaptation."""
