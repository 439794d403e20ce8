"""From positions to channels: wavefronts, gains and scatterers."""
