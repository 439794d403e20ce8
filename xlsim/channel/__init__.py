"""From positions to channels: wavefronts, gains, scatterers, and errors of the estimate."""
