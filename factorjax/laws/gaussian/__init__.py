"""The laws whose events are a Gaussian vector seen through gates. One file a law."""
