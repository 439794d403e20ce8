"""The one chain from channels to SINR: observe, assign, design, couple and score."""
