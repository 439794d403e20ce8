"""The channel of 3GPP TR 38.901, with the near field and non-stationarity of Release 19."""
