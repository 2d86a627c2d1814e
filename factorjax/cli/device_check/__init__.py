"""`factorjax check-device`: the same work on the default device and on the CPU, compared."""
